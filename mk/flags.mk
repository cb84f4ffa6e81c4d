# Compiler flags and libraries.

BUILD ?= $(if $(filter 1,$(SANITIZE)),build/sanitize,build)
PKG_CONFIG ?= pkg-config
PACKAGES := hdf5 jansson yaml-0.1 libpng zlib libzip cairo fontconfig libjpeg lapacke blas blosc \
    libarchive libwebp libwebpdemux libtiff-4 libexif
# Debian has CBLAS inside its BLAS; others keep it apart.
PACKAGES += $(shell $(PKG_CONFIG) --exists cblas 2>/dev/null && echo cblas)

# MPI is loaded at run time (core/mpi.h), so building it in needs nothing. MPI=0 leaves it out.
# MPI_PACKAGE, a name that pkg-config knows, says where to look for the library first.
MPI ?= 1
ifneq ($(MPI_PACKAGE),)
MPI_FOLDER := $(or $(shell $(PKG_CONFIG) --variable=libdir $(MPI_PACKAGE)),\
    $(error pkg-config knows no folder of MPI_PACKAGE=$(MPI_PACKAGE)))
endif

WARNINGS := -Wall -Wextra -Wpedantic -Wshadow -Wconversion -Wdouble-promotion -Wformat=2 -Wvla \
    -Wundef -Wstrict-prototypes -Wmissing-prototypes -Wwrite-strings \
    $(if $(filter 1,$(WERROR)),-Werror)

ifeq ($(SANITIZE),1)
CFLAGS ?= -O1 -g1
SANITIZERS := -fsanitize=address,undefined -fno-sanitize-recover=all -fno-omit-frame-pointer
else
CFLAGS ?= -O2 -g1
endif

# Other people's headers are system headers, so that our warnings stay ours. The C library's own
# folder is left to the compiler, which may be a cross-compiler.
PACKAGE_FLAGS := $(filter-out -I/usr/include/%-linux-gnu,\
    $(shell $(PKG_CONFIG) --cflags $(PACKAGES) 2>/dev/null))
INCLUDES := -I. -D_GNU_SOURCE $(if $(filter 1,$(MPI)),-DUA_WITH_MPI) \
    $(MPI_FOLDER:%=-DUA_MPI_FOLDER=\"%\") $(PACKAGE_FLAGS:-I%=-isystem %) $(CPPFLAGS)
C_FLAGS := -std=c11 $(INCLUDES) $(WARNINGS) -fopenmp -fPIC -fvisibility=hidden -fno-math-errno \
    -MMD -MP $(SANITIZERS) $(CFLAGS)
LINK_FLAGS := -fopenmp -Wl,--as-needed $(SANITIZERS) $(LDFLAGS)
LIBS := $(shell $(PKG_CONFIG) --libs $(PACKAGES) 2>/dev/null) -ldnnl -lgif -lm $(LDLIBS)

# Starts a recipe: makes the target's folder, and prints one short line (the command with V=1).
say = $(if $(V),,@printf '  %-5s %s\n' '$(1)' '$@';) mkdir -p $(@D) &&

# $(call remember,FILE,TEXT) rewrites FILE when TEXT changes, so objects follow their flags.
remember = $(shell mkdir -p $(dir $(1)); echo '$(2)' | cmp -s - $(1) || echo '$(2)' >$(1))$(1)

# -Werror changes no object, so it is left out.
FLAGS_STAMP := $(call remember,$(BUILD)/obj/flags,$(CC) $(filter-out -Werror,$(C_FLAGS)))
$(FLAGS_STAMP):
	@mkdir -p $(@D) && touch $@
