/* A program that embeds the library may choose any locale. Turkish is the hardest: it has a decimal
 * comma, and "I" is not its capital of "i". */
#include <locale.h>
#include <stdlib.h>

#include "include/uaflow.h"
#include "tests/support/command.h"

static void turn_turkish(void)
{
    if (!setlocale(LC_ALL, "tr_TR.UTF-8")) {
        const command made = run_command("sh -c 'localedef -i tr_TR -f ISO-8859-9 \"$0\"' '%s'",
                                         scratch_path("made"));
        setenv("LOCPATH", scratch_path(""), true);
        const bool found = made.status == 0 && setlocale(LC_ALL, "made");
        unsetenv("LOCPATH");
        if (!found)
            skip_because("the sources of the Turkish locale are not installed");
    }
    assert_string_equal(text_of("%.1f", 0.5), "0,5");
}

/* Its clock steps unevenly, so it is known by its name alone. Its values are in the millions, where
 * the axes of the preview have decimals. */
static const char *write_series(void)
{
    const char *text = "TIME,load\n";
    for (int i = 0; i < 20; i++)
        text = text_of("%s%d,%d.5\n", text, i * i, 1250000 + 150000 * (i % 5));
    return scratch_text("series.csv", text);
}

static const char *trained(const char *name, const char *config)
{
    uaflow_error error;
    uaflow_device *device;
    const uaflow_device_options cpu = {sizeof cpu, .kind = "cpu", .threads = 1};
    const char *folder = scratch_path(name);
    require(uaflow_device_open(&cpu, &device, &error) == UAFLOW_OK &&
                uaflow_train(device, config, folder, NULL, &error) == UAFLOW_OK,
            "%s", error.message);
    uaflow_device_close(device);
    return folder;
}

static void a_run_is_the_same_in_turkish(void **state)
{
    (void)state;
    const char *config =
        scratch_text("config.yaml",
                     text_of("data: {path: '%s', history: 4, horizon: 2}\n"
                             "model: {network: resmlp, width: 8, depth: 1}\n"
                             "train: {steps: 2, batch: 4, lr: 2.5e-3, ema: 0.5, schedule: COSINE,\n"
                             "        preview_every: 2}\n"
                             "sample: {steps: 2}\n",
                             write_series()));
    const char *plain = trained("plain", config);
    turn_turkish();
    const char *local = trained("local", config);
    ua_error error;
    ua_error_set(&error, UA_ERROR_INPUT, "%g", 0.5);
    assert_string_equal(error.message, "0.5");
    assert_string_equal(text_of("%.1f", 0.5), "0,5"); /* the host's choice still stands */
    setlocale(LC_ALL, "C");

    static const char *const files[] = {"model.safetensors", "config.yaml",
                                        "previews/step-00000002/forecasts.png"};
    for (int i = 0; i < UA_COUNT(files); i++)
        require(same_contents(text_of("%s/%s", plain, files[i]), text_of("%s/%s", local, files[i])),
                "%s differs", files[i]);
    assert_contains(file_contents(text_of("%s/metrics.jsonl", local), NULL), "\"lr\": 0.00");
}

int main(void)
{
    const struct CMUnitTest tests[] = {cmocka_unit_test(a_run_is_the_same_in_turkish)};
    return cmocka_run_group_tests(tests, NULL, NULL);
}
