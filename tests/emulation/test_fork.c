/* A forked child cannot use its parent's GPU, and is told so. */
#include "include/uaflow.h"
#include "tests/support/command.h"
#include "tests/support/forking.h"
#include "tests/support/models.h"

static const uaflow_device_options gpu = {sizeof gpu, .kind = "cuda"};
static uaflow_device *device;
static uaflow_model *model;
static uaflow_sampler *sampler;
static uaflow_error error;

static uaflow_status draw(void)
{
    float x[2];
    return uaflow_sampler_draw(sampler, &(uaflow_samples){sizeof(uaflow_samples), 1, .x = x},
                               &error);
}

static void close_all(void)
{
    uaflow_sampler_close(sampler);
    uaflow_model_close(model);
    uaflow_device_close(device);
}

static void try_the_gpu(void)
{
    uaflow_sampler *other;
    child_requires(draw() == UAFLOW_ERROR_DEVICE);
    child_requires(strstr(error.message, "before this process was forked"));
    child_requires(uaflow_sampler_open(device, model, NULL, &other, NULL) == UAFLOW_ERROR_DEVICE);
    close_all();
    child_requires(uaflow_device_open(&gpu, &device, &error) == UAFLOW_ERROR_DEVICE);
    child_requires(strstr(error.message, "CUDA does not survive a fork"));
}

static void a_child_gets_an_error_and_its_parent_goes_on(void **state)
{
    (void)state;
    const char *const settings[] = {"steps=2", NULL};
    const uaflow_sampler_options options = {sizeof options, .settings = settings};
    assert_int_equal(uaflow_device_open(&gpu, &device, &error), UAFLOW_OK);
    assert_int_equal(uaflow_model_open(scratch_model("mlp.safetensors", TINY_MLP), &model, &error),
                     UAFLOW_OK);
    assert_int_equal(uaflow_sampler_open(device, model, &options, &sampler, &error), UAFLOW_OK);
    assert_int_equal(draw(), UAFLOW_OK);
    assert_true(passes_in_a_child(try_the_gpu));
    assert_true(passes_in_a_child(close_all));
    assert_int_equal(draw(), UAFLOW_OK);
    close_all();
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_child_gets_an_error_and_its_parent_goes_on)};
    return cmocka_run_group_tests(tests, NULL, NULL);
}
