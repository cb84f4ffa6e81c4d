/* `make install` into a folder with an awkward name, and what users then do with it from elsewhere.
 */
#include <stdlib.h>

#include "tests/support/command.h"

static const char *prefix = ""; /* until it is installed */

/* A shell's script, in the scratch folder, with the installation's programs and its
 * pkg-config file on their paths. */
static const char *shell(const char *script)
{
    const char *lines = text_of("set -e; cd \"$P/..\"; examples=$P/share/doc/uaflow/examples\n"
                                "export PATH=$P/bin:$PATH\n"
                                "export PKG_CONFIG_PATH=$P/lib/pkgconfig:$PKG_CONFIG_PATH\n%s\n",
                                script);
    return assert_done(run_command("'P=%s' bash '%s'", prefix, scratch_text("script", lines))).out;
}

static void make(const char *target)
{
    assert_done(run_command("make %s 'PREFIX=%s' 'BUILD=%s'", target, prefix,
                            getenv("UAFLOW_BUILD") ? getenv("UAFLOW_BUILD") : "build"));
}

static void installs_a_program_that_finds_its_configs(void **state)
{
    (void)state;
    if (SANITIZED)
        skip_because("other programs cannot load a sanitised library");
    prefix = scratch_path("my ünï prefix");
    make("install");
    shell("uaflow train checkerboard/pretrain --out run --set train.steps=2 --quiet\n"
          "uaflow train configs/checkerboard/finetune.yaml --out tuned --set train.steps=2 \\\n"
          "    --init run/model.safetensors --quiet");
    assert_contains(shell("cat \"$P/share/man/man1/uaflow.1\""), ".TP\n.B \\-\\-var\\-every N\n");
    assert_string_equal(shell("source \"$P/share/bash-completion/completions/uaflow\"\n"
                              "try() { COMP_WORDS=(\"$@\") COMP_CWORD=$(($# - 1)); _uaflow; echo "
                              "\"${COMPREPLY[@]}\"; }\n"
                              "set +e; try uaflow vel; try uaflow gpu; try uaflow sample --sol\n"
                              "try uaflow sample --solver h; try uaflow train --set train.micro"),
                        "velocity\ngpu-report\n--solver\nheun\ntrain.micro_batch=\n");
}

static void libraries_export_the_header_and_nothing_else(void **state)
{
    (void)state;
    if (!*prefix)
        skip_because("nothing was installed");
    const char *declared = shell("grep -o 'uaflow_[a-z_]*(' \"$P/include/uaflow.h\" | tr -d '(' | "
                                 "grep -v callback | sort -u");
    assert_contains(declared, "uaflow_sampler_draw\n");
    assert_string_equal(shell("nm -Dj --defined-only \"$P/lib/libuaflow.so\" | sort"), declared);
    assert_string_equal(shell("nm -gj --defined-only \"$P/lib/libuaflow.a\" | sort"), declared);
}

/* Of two equal names in an archive, the linker would silently take one. */
static void no_inner_name_is_defined_twice(void **state)
{
    (void)state;
    const command twice = run_command(
        "sh -c 'nm -g \"$0\" | grep \" [TDBR] \" | cut -d\" \" -f3 | sort | uniq -d' '%s'",
        built("libuaflow.a"));
    assert_string_equal(assert_done(twice).err, "");
    assert_string_equal(twice.out, "");
}

static void examples_run_from_c_and_cpp_and_python(void **state)
{
    (void)state;
    if (!*prefix)
        skip_because("nothing was installed");
    const char *shared =
        shell("eval cc '\"$examples/sample.c\"' $(pkg-config --cflags --libs uaflow) -lm\n"
              "./a.out shared 20");
    assert_contains(shared, "step 20 of 20");
    /* A static program finds shipped configs from its own place. */
    const char *linked =
        shell("flags=$(pkg-config --static --cflags --libs uaflow)\n"
              "eval c++ -Wall -Wextra -Wpedantic -Werror -x c++ '\"$examples/sample.c\"' \\\n"
              "    ${flags/-luaflow/-l:libuaflow.a}\n"
              "mv a.out \"$P/bin\"; readelf -d \"$P/bin/a.out\" | grep -q libuaflow && exit 1\n"
              "a.out static 20; rm \"$P/bin/a.out\"");
    assert_string_equal(linked, shared);
    const char *drawn =
        shell("export LD_LIBRARY_PATH=$P/lib\n"
              "python3 \"$examples/sample.py\" shared/model.safetensors steps=20 ucg=0.1");
    const char *first = strchr(shared, '(') + 1;
    assert_contains(drawn, text_of("first value: %.*s\n", (int)strcspn(first, ","), first));
}

static void uninstall_leaves_only_what_users_added(void **state)
{
    (void)state;
    if (!*prefix)
        skip_because("nothing was installed");
    shell("touch \"$P/share/uaflow/configs/mine.yaml\"");
    make("uninstall");
    assert_string_equal(shell("cd \"$P\"; find . -not -type d"),
                        "./share/uaflow/configs/mine.yaml\n");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(installs_a_program_that_finds_its_configs),
        cmocka_unit_test(libraries_export_the_header_and_nothing_else),
        cmocka_unit_test(no_inner_name_is_defined_twice),
        cmocka_unit_test(examples_run_from_c_and_cpp_and_python),
        cmocka_unit_test(uninstall_leaves_only_what_users_added),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
