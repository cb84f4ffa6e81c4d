/* A GPU's cuDNN handle, and the plans and refusals that it has had. */
#include "kernels/cuda/cudnn.cuh"

#include "kernels/cuda/runtime.cuh"

#ifdef UA_WITH_CUDNN
#include "kernels/cuda/cudnn_graph.cuh"

struct conv_plan {
    ua_conv_problem problem;
    conv_plan *next = nullptr;
    ua_cudnn_choice choice = {};
    bool refused = false, has_run = false;
};

struct ua_cudnn {
    ua_error absence = {};       /* why the library cannot be used */
    ua_cudnn_api *api = nullptr; /* NULL if it did not load */
    conv_plan *plans = nullptr;
};

static void create_handle(ua_cuda *cuda, ua_cudnn_api *api, ua_error *error)
{
    cudnnHandle_t handle = nullptr;
    cudnnStatus_t status = api->cudnnCreate(&handle);
    if (status == CUDNN_STATUS_SUCCESS)
        status = api->cudnnSetStream(api->handle = handle, cuda->stream);
    if (status != CUDNN_STATUS_SUCCESS)
        ua_error_set(error, UA_ERROR_DEVICE, "cuDNN did not start (%s)",
                     api->cudnnGetErrorString(status));
}

static void open_cudnn(ua_cuda *cuda)
{
    ua_cudnn *cudnn = cuda->cudnn = ua_cuda_new<ua_cudnn>(cuda);
    if (!cudnn)
        return;
    const ua_library library = ua_library_open(UA_LIBRARY_CUDNN, &cudnn->absence);
    if (library.handle && (cudnn->api = ua_cuda_new<ua_cudnn_api>(cuda, library)) &&
        cudnn->absence.status == UA_OK)
        create_handle(cuda, cudnn->api, &cudnn->absence);
    if (cudnn->absence.status != UA_OK)
        ua_cuda_slow_path(cuda, "convolutions run in a slow, plain kernel, because %s",
                          cudnn->absence.message);
}

void ua_cudnn_destroy(ua_cuda *cuda)
{
    ua_cudnn *cudnn = cuda->cudnn;
    if (!cudnn)
        return;
    while (conv_plan *plan = cudnn->plans) {
        ua_cudnn_release(*cudnn->api, &plan->choice);
        cudnn->plans = plan->next;
        delete plan;
    }
    if (cudnn->api && cudnn->api->handle)
        cudnn->api->cudnnDestroy(cudnn->api->handle);
    delete cudnn->api;
    delete cudnn;
}

static void refuse(ua_cuda *cuda, conv_plan *plan, cudnnStatus_t status)
{
    const char *why = cuda->cudnn->api->cudnnGetErrorString(status);
    plan->refused = true;
    if (plan->problem.epilogue == ua_conv_problem::BARE)
        ua_cuda_slow_path(cuda, "cuDNN refused %s (%s), so a slow, plain kernel runs instead",
                          ua_name_of(plan->problem).text, why);
    else
        ua_cuda_slow_path(cuda, "cuDNN refused %s (%s), so a separate pass does the additions",
                          ua_name_of(plan->problem).text, why);
}

int64_t ua_cudnn_plan(ua_cuda *cuda, const ua_conv_problem &problem)
{
    if (!cuda->cudnn && !cuda->capturing && ua_cuda_ready(cuda))
        open_cudnn(cuda);
    ua_cudnn *cudnn = cuda->cudnn;
    conv_plan *plan = cudnn ? ua_find_plan(cudnn->plans, problem) : nullptr;
    if (!ua_cuda_ready(cuda) || (cudnn && cudnn->absence.status != UA_OK) ||
        (plan && plan->refused))
        return -1;
    if (ua_cuda_postponed(cuda, plan && plan->has_run))
        return 0;
    if (!plan) {
        if (!(plan = ua_cuda_new<conv_plan>(cuda, problem, cudnn->plans)))
            return -1;
        cudnn->plans = plan;
    }
    if (!plan->choice.plan)
        ua_cudnn_choose(*cudnn->api, problem, &plan->choice);
    if (!plan->choice.plan)
        refuse(cuda, plan, plan->choice.refusal);
    return plan->refused ? -1 : plan->choice.workspace_bytes;
}

bool ua_cudnn_run(ua_cuda *cuda, const ua_conv_problem &problem, ua_conv_operands operands)
{
    conv_plan *plan = cuda->cudnn ? ua_find_plan(cuda->cudnn->plans, problem) : nullptr;
    if (!ua_cuda_ready(cuda) || ua_cuda_postponed(cuda, plan && plan->has_run))
        return true;
    const ua_cudnn_api &api = *cuda->cudnn->api;
    ua_cudnn_choice &choice = plan->choice;
    const cudnnStatus_t status = ua_cudnn_execute(api, problem, choice, operands);
    plan->has_run = status == CUDNN_STATUS_SUCCESS;
    if (plan->has_run)
        return true;
    ua_cudnn_release(api, &choice);
    choice.failed_engines[choice.failures++] = choice.engine;
    if (choice.failures == UA_COUNT(choice.failed_engines))
        refuse(cuda, plan, status);
    else
        ua_cuda_slow_path(cuda, "cuDNN's best engine did not run %s (%s), so the next is tried",
                          ua_name_of(problem).text, api.cudnnGetErrorString(status));
    return ua_cuda_postponed(cuda, false); /* the failed call may have spoilt a capture */
}

#else

void ua_cudnn_destroy(ua_cuda *)
{
}

int64_t ua_cudnn_plan(ua_cuda *cuda, const ua_conv_problem &)
{
    ua_cuda_slow_path(cuda, "convolutions run in a slow, plain kernel, because this uaflow was "
                            "built without cuDNN: install it, and run make with CUDNN_HOME=folder");
    return -1;
}

bool ua_cudnn_run(ua_cuda *, const ua_conv_problem &, ua_conv_operands)
{
    return false;
}

#endif
