/* What one call has read does not keep a later call in the same process from writing it. */
#include "include/uaflow.h"
#include "tests/support/command.h"

static int look_at_the_model(const uaflow_step *step, void *context)
{
    (void)step, (void)context;
    uaflow_model *model;
    uaflow_error error;
    assert_int_equal(uaflow_model_open(scratch_path("first/model.safetensors"), &model, &error), 0);
    uaflow_model_close(model);
    return 0;
}

static void a_model_that_was_an_input_can_be_trained_further(void **state)
{
    (void)state;
    uaflow_error error;
    uaflow_device *device;
    uaflow_device_options on = UAFLOW_DEVICE_OPTIONS_INIT;
    on.kind = "cpu";
    on.threads = 1;
    assert_int_equal(uaflow_device_open(&on, &device, &error), 0);
    const char *config = scratch_text("config.yaml", "data: {path: checkerboard}\n"
                                                     "model: {network: mlp, width: 8, depth: 1}\n"
                                                     "train: {steps: 2, batch: 4}\n");
    const char *first = scratch_path("first");
    uaflow_train_options options = UAFLOW_TRAIN_OPTIONS_INIT;
    assert_int_equal(uaflow_train(device, config, first, &options, &error), 0);
    options.init = scratch_path("first/model.safetensors");
    assert_int_equal(uaflow_train(device, config, scratch_path("second"), &options, &error), 0);

    options.resume = 1;
    options.settings = (const char *[]){"train.steps=4", "train.lr=0.01", NULL};
    options.callback = look_at_the_model;
    assert_int_equal(uaflow_train(device, config, first, &options, &error), 0);
    assert_contains(uaflow_device_warnings(device), "train.lr changed");
    uaflow_device_close(device);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_model_that_was_an_input_can_be_trained_further),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
