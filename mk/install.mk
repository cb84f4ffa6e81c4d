# The public libraries, installing, and packages (docs/installing.md).
# Settings: PREFIX, LIBDIR, DESTDIR.

PREFIX ?= /usr/local
LIBDIR ?= $(PREFIX)/lib
OBJCOPY ?= objcopy

VERSION := $(shell sed -n 's/^.define UA_VERSION "\(.*\)"/\1/p' core/base.h)
# The interface only grows, so the name that programs link to never changes.
SONAME := libuaflow.so.1
SHARED_NAME := $(SONAME).$(VERSION)
PUBLIC_LIBRARIES := $(addprefix $(BUILD)/lib/,libuaflow.a libuaflow.so)

.PHONY: install uninstall dist deb

# What api/ reaches, as one object in which only the public names are global.
$(BUILD)/lib/uaflow.o: $(filter $(BUILD)/obj/api/%,$(OBJECTS)) $(LIBRARY)
	$(call say,LINK)$(CC) -r -nostdlib -Wl,--force-group-allocation $^ -o $@ && \
	    $(OBJCOPY) --wildcard --keep-global-symbol='uaflow_*' $@

$(BUILD)/lib/libuaflow.a: $(BUILD)/lib/uaflow.o
	$(call say,AR)rm -f $@ && $(AR) rcs $@ $^

$(BUILD)/lib/libuaflow.so: $(BUILD)/lib/uaflow.o packaging/exports.map
	$(call say,LINK)$(CC) -shared $(LINK_FLAGS) -Wl,-soname,$(SONAME) \
	    -Wl,--version-script=packaging/exports.map $< $(LIBS) -o $(@D)/$(SHARED_NAME) && \
	    ln -sf $(SHARED_NAME) $(@D)/$(SONAME) && ln -sf $(SONAME) $@

$(BUILD)/uaflow.1: $(BUILD)/uaflow packaging/man.sh
	$(call say,MAN)packaging/man.sh $< >$@

# The folders reach the shell as variables, so that they may hold any character.
install uninstall: export TO := $(DESTDIR)$(PREFIX)
install uninstall: export TO_LIB := $(DESTDIR)$(LIBDIR)
install: export PC_PREFIX := $(PREFIX)
install: export PC_LIBDIR := $(LIBDIR)
install: export PC_LIBS = $(strip -fopenmp $(SANITIZERS) $(LDFLAGS) $(LIBS))
SHIPPED = $(shell find configs -name '*.yaml') $(wildcard benchmarks/peer/*.py)
MANUAL = README.md CONTRIBUTING.md CITATION.cff LICENSE $(shell find docs examples -type f -not -name '*.pyc')

install: all $(BUILD)/uaflow.1 ## install under PREFIX, by default /usr/local
	@install -D -m 755 -t "$$TO/bin" $(BUILD)/uaflow
	@install -m 755 scripts/quickstart.sh "$$TO/bin/uaflow-quickstart"
	@install -D -m 644 -t "$$TO/include" include/uaflow.h
	@install -D -m 644 -t "$$TO_LIB" $(BUILD)/lib/libuaflow.a $(BUILD)/lib/$(SHARED_NAME)
	@ln -sf $(SHARED_NAME) "$$TO_LIB/$(SONAME)" && ln -sf $(SONAME) "$$TO_LIB/libuaflow.so"
	@packaging/pkg-config.sh $(VERSION) | install -D -m 644 /dev/stdin "$$TO_LIB/pkgconfig/uaflow.pc"
	@install -D -m 644 -t "$$TO/share/man/man1" $(BUILD)/uaflow.1
	@install -D -m 644 packaging/completion.bash "$$TO/share/bash-completion/completions/uaflow"
	@set -e; for file in $(SHIPPED); do install -D -m 644 $$file "$$TO/share/uaflow/$$file"; done
	@set -e; for file in $(MANUAL); do install -D -m 644 $$file "$$TO/share/doc/uaflow/$$file"; done
	@case $$TO_LIB in /usr/lib* | /usr/local/lib*) [ $$(id -u) != 0 ] || ldconfig ;; esac
	@printf 'Installed under %s\n' "$$TO"

# Files that users have put beside ours stay.
uninstall: ## remove what `make install` put under PREFIX
	@cd "$$TO" && rm -f bin/uaflow bin/uaflow-quickstart include/uaflow.h share/man/man1/uaflow.1 \
	    share/bash-completion/completions/uaflow $(SHIPPED:%=share/uaflow/%) \
	    $(MANUAL:%=share/doc/uaflow/%)
	@cd "$$TO_LIB" && rm -f libuaflow.a libuaflow.so $(SONAME) $(SHARED_NAME) pkgconfig/uaflow.pc
	@cd "$$TO" && for folder in share/uaflow share/doc/uaflow; do \
	    [ ! -d $$folder ] || find $$folder -type d -empty -delete; done

dist: ## a tarball of the last commit, in build/
	@mkdir -p $(BUILD)
	@git archive --prefix=uaflow-$(VERSION)/ -o $(BUILD)/uaflow-$(VERSION).tar.gz HEAD
	@echo $(BUILD)/uaflow-$(VERSION).tar.gz

deb: ## a Debian package, in build/
	@scripts/install-packages.sh build deb
	@rm -rf $(BUILD)/deb
	@$(MAKE) install DESTDIR=$(abspath $(BUILD))/deb PREFIX=/usr LIBDIR=/usr/lib
	@packaging/deb.sh $(BUILD)/deb $(VERSION) $(BUILD)
