/* The library in a forked child. OpenMP reads its environment when it is loaded, so the test runs
 * itself as a host program: `test_fork HOST MODEL`. */
#include <dlfcn.h>
#include <pthread.h>
#include <sched.h>
#include <sys/syscall.h>

#include "api/private.h"
#include "core/semaphore.h"
#include "tests/support/command.h"
#include "tests/support/forking.h"
#include "tests/support/models.h"

enum { POINTS = 600, SIZE = 2, THREADS = 2 }; /* enough work to be shared */
#define MODEL TINY_MLP "width=64"

static const uaflow_device_options cpu = {sizeof cpu, "cpu", .threads = THREADS};
static const uaflow_field_options batched = {sizeof batched, .batch = POINTS};

typedef struct {
    uaflow_device *device;
    uaflow_model *model;
    uaflow_field *field;
} handles;

static const char *model_path;
static bool on_onednn;
static handles inherited;
static float x[POINTS * SIZE], t[POINTS], expected[POINTS * SIZE];

static handles open_handles(void)
{
    handles h;
    child_requires(uaflow_device_open(&cpu, &h.device, NULL) == UAFLOW_OK);
    if (on_onednn) { /* which the library chooses by itself only on some CPUs */
        ua_error error;
        const ua_device_options options = {UA_DEVICE_CPU, THREADS, .products = UA_GEMM_ONEDNN};
        ua_device_destroy(h.device->compute.device);
        child_requires(ua_device_create(&options, &h.device->compute.device, &error) == UA_OK);
    }
    child_requires(uaflow_model_open(model_path, &h.model, NULL) == UAFLOW_OK);
    child_requires(uaflow_field_open(h.device, h.model, &batched, &h.field, NULL) == UAFLOW_OK);
    return h;
}

static void close_handles(handles h)
{
    uaflow_field_close(h.field);
    uaflow_model_close(h.model);
    uaflow_device_close(h.device);
}

/* The pause sends the threads to sleep, so that the next call must wake them. */
static void evaluate(handles h, float *u)
{
    const uaflow_points points = {sizeof points, POINTS, x, t, .u = u};
    child_requires(uaflow_field_evaluate(h.field, &points, NULL) == UAFLOW_OK);
    usleep(3000);
}

static void expect_the_same_bits(handles h)
{
    for (int call = 0; call < 3; call++) {
        float u[POINTS * SIZE] = {0};
        evaluate(h, u);
        child_requires(relative_error(u, expected, POINTS * SIZE) == 0);
    }
}

static void use_openmp(void)
{
    int threads = 0;
#pragma omp parallel num_threads(THREADS) reduction(+ : threads)
    threads++;
    child_requires(threads == THREADS);
}

static void close_inherited(void)
{
    close_handles(inherited);
}

static void use_old_and_new_handles(void)
{
    expect_the_same_bits(inherited);
    const handles own = open_handles();
    expect_the_same_bits(own);
    close_handles(own);
    close_inherited();
}

static void fork_again(void)
{
    expect_the_same_bits(inherited);
    child_requires(passes_in_a_child(use_old_and_new_handles));
    use_old_and_new_handles();
}

#define LOADED(function) (__extension__(__typeof__(function) *) dlsym(library, #function))

/* This copy of the library was not there to see the fork. */
static void load_the_library(void)
{
    void *library = dlopen(built("lib/libuaflow.so"), RTLD_NOW);
    child_requires(library);
    handles h;
    float u[POINTS * SIZE] = {0};
    const uaflow_points points = {sizeof points, POINTS, x, t, .u = u};
    child_requires(LOADED(uaflow_device_open)(&cpu, &h.device, NULL) == UAFLOW_OK);
    child_requires(LOADED(uaflow_model_open)(model_path, &h.model, NULL) == UAFLOW_OK);
    child_requires(LOADED(uaflow_field_open)(h.device, h.model, &batched, &h.field, NULL) == 0);
    child_requires(LOADED(uaflow_field_evaluate)(h.field, &points, NULL) == UAFLOW_OK);
    child_requires(relative_error(u, expected, POINTS * SIZE) == 0);
}

static int be_a_host(const char *kind, const char *path)
{
    model_path = path;
    on_onednn = strcmp(kind, "onednn") == 0;
    for (int i = 0; i < POINTS * SIZE; i++)
        x[i] = t[i / SIZE] = (float)i / (POINTS * SIZE);
    use_openmp();
    inherited = open_handles();
    evaluate(inherited, expected);
    child_requires(passes_in_a_child(close_inherited));
    child_requires(passes_in_a_child(strcmp(kind, "late") == 0 ? load_the_library : fork_again));
    use_old_and_new_handles();
    use_openmp();
    return 0;
}

static void run_host(const char *environment, const char *kind)
{
    assert_done(run_command("%s '%s' %s %s", environment, built("tests/api/test_fork"), kind,
                            scratch_model("model.safetensors", MODEL)));
}

static void a_child_gets_its_parents_bits_whatever_openmp_was_told(void **state)
{
    (void)state;
    const char *const environments[] = {"OMP_PROC_BIND=false", "OMP_PROC_BIND=true",
                                        "OMP_PLACES=cores OMP_WAIT_POLICY=active",
                                        text_of("GOMP_CPU_AFFINITY=%d", sched_getcpu())};
    for (int i = 0; i < UA_COUNT(environments); i++)
        run_host(environments[i], "own");
    for (int i = 0; i < 2; i++)
        run_host(environments[i], "onednn");
    if (!SANITIZED) /* that build has no shared library */
        run_host("OMP_PROC_BIND=true", "late");
}

enum { ROWS = 1000 };
static const char *data_path, *config, *folder;

static uaflow_status train(const char *into, uaflow_step_callback *callback, uaflow_error *error)
{
    uaflow_device *device;
    const uaflow_train_options options = {sizeof options, .callback = callback};
    uaflow_status status = uaflow_device_open(&cpu, &device, error);
    if (status == UAFLOW_OK)
        status = uaflow_train(device, config, into, &options, error);
    uaflow_device_close(device);
    return status;
}

static int prepare_training(void **state)
{
    (void)state;
    data_path = scratch_h5("data.h5",
                           {"x", UA_SHAPE(ROWS, SIZE), .values = random_floats(1, ROWS * SIZE, 1)});
    config = scratch_text("tiny.yaml", text_of("data: {path: '%s'}\n"
                                               "model: {network: mlp, width: 8, depth: 1}\n"
                                               "train: {steps: 3, batch: 4}\n",
                                               data_path));
    return train(scratch_path("unforked"), NULL, NULL);
}

static void train_as_unforked(void)
{
    child_requires(train(folder, NULL, NULL) == UAFLOW_OK);
    child_requires(same_contents(text_of("%s/model.safetensors", folder),
                                 scratch_path("unforked/model.safetensors")));
}

static _Thread_local bool on_a_slow_disk;
static sem_t reading;

/* It takes the place of the C library's. HDF5 calls it with its lock held. */
__attribute__((visibility("default"))) ssize_t pread(int fd, void *buf, size_t nbytes, off_t offset)
{
    if (on_a_slow_disk) {
        on_a_slow_disk = false;
        sem_post(&reading);
        usleep(100000);
    }
    return syscall(SYS_pread64, fd, buf, nbytes, offset);
}

/* As a run's prefetching does. */
static void *read_slowly(void *file)
{
    static float values[ROWS * SIZE];
    ua_error error;
    on_a_slow_disk = true;
    const ua_status status = ua_h5_read(file, "x", 0, ROWS, UA_F32, values, &error);
    sem_post(&reading); /* in case this HDF5 reads in another way */
    return status == UA_OK ? file : NULL;
}

static void a_child_trains_though_another_thread_was_reading_hdf5(void **state)
{
    (void)state;
    ua_error error;
    ua_h5 *file;
    ua_shape shape;
    pthread_t reader;
    void *read;
    assert_ok(ua_h5_open(data_path, &file, &error));
    assert_ok(ua_h5_shape(file, "x", &shape, &error));
    folder = scratch_path("beside-a-reader");
    sem_init(&reading, 0, 0);
    assert_int_equal(pthread_create(&reader, NULL, read_slowly, file), 0);
    ua_semaphore_wait(&reading);
    const bool passed = passes_in_a_child(train_as_unforked);
    pthread_join(reader, &read);
    ua_h5_close(file);
    assert_true(passed && read);
}

static pid_t child = -1;
static bool children_passed;

/* One child trains a model of its own, and the other returns into its parent's run. */
static int fork_at_the_first_step(const uaflow_step *step, void *context)
{
    (void)context;
    if (step->step != 1)
        return 0;
    folder = scratch_path("of-a-callback");
    children_passed = passes_in_a_child(train_as_unforked);
    child = fork_with_alarm();
    children_passed &= child != 0 && child_succeeded(child);
    children_passed &= ua_file_exists(scratch_path("forking/.lock.partial"));
    return 0;
}

static void a_run_belongs_to_the_process_that_began_it(void **state)
{
    (void)state;
    uaflow_error error;
    const uaflow_status status = train(scratch_path("forking"), fork_at_the_first_step, &error);
    if (child == 0)
        _exit(status != UAFLOW_ERROR_USAGE || !strstr(error.message, "forked"));
    assert_int_equal(status, UAFLOW_OK);
    assert_true(children_passed);
    assert_int_equal(read_metric(scratch_path("forking"), "loss").count, 3);
    assert_true(same_contents(scratch_path("forking/model.safetensors"),
                              scratch_path("unforked/model.safetensors")));
}

int main(int argc, char **argv)
{
    if (argc == 3)
        return be_a_host(argv[1], argv[2]);
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_child_gets_its_parents_bits_whatever_openmp_was_told),
        cmocka_unit_test(a_child_trains_though_another_thread_was_reading_hdf5),
        cmocka_unit_test(a_run_belongs_to_the_process_that_began_it),
    };
    return cmocka_run_group_tests(tests, prepare_training, NULL);
}
