/* NCCL's double, from nccl.h and the user guide: a communicator's life, and its errors. */
#include "tests/emulation/nccl_communicator.h"

#include <thread>
#include <utility>

using namespace emulation;
using phase = communicator::phase;

namespace
{

handles<std::shared_ptr<communicator>, ncclInvalidArgument> communicators("communicator");

/* Streams run only when their host waits, but a GPU takes part in a collective whatever its host
 * is doing. So what a peer waits for is run without being asked. */
void serve_peers(communicator &comm)
{
    if (comm.peers.a_peer_is_ahead_or_gone())
        catch_up(*comm.order);
}

class background
{
  public:
    std::vector<std::weak_ptr<communicator>> served;

    ~background()
    {
        stop();
        thread.join();
    }

  private:
    void stop()
    {
        call_scope scope("exit");
        stopped = true;
    }

    void serve()
    {
        for (;; std::this_thread::sleep_for(std::chrono::milliseconds(2))) {
            call_scope scope("NCCL's thread");
            if (stopped)
                return;
            for (const auto &known : served)
                if (std::shared_ptr<communicator> comm = known.lock())
                    serve_peers(*comm);
        }
    }

    bool stopped = false;
    std::thread thread{&background::serve, this};
};

void require_no_group()
{
    REQUIRE(group_depth == 0, ncclInvalidUsage, "only collectives are emulated inside a group");
}

void require_idle(const communicator &comm)
{
    REQUIRE(!comm.unfinished, ncclInvalidArgument,
            "an earlier call is in progress until ncclCommGetAsyncError says otherwise");
    if (comm.error != ncclSuccess)
        throw comm.error;
}

/* The real library waits for the graphs to be destroyed, in ncclCommAbort too. */
void require_no_graphs(const communicator &comm)
{
    REQUIRE(comm.held_by_graphs.use_count() == 1, ncclInvalidUsage,
            "NCCL would hang here, as a graph that holds its collectives has not been destroyed");
}

/* Returns whether the attempt is over. Its failure becomes the communicator's error. */
bool try_once(communicator &comm, attempt &rest)
{
    try {
        return comm.error != ncclSuccess || rest();
    } catch (ncclResult_t error) {
        comm.error = error;
    } catch (cudaError_t) {
        comm.error = ncclUnhandledCudaError;
    }
    return true;
}

void wait_for(communicator &comm, attempt rest)
{
    while (!try_once(comm, rest))
        pause_call();
    if (comm.error != ncclSuccess)
        throw comm.error;
}

attempt joining(communicator &comm)
{
    clique &peers = comm.peers;
    peers.begin_exchange("ncclCommInitRank for " + std::to_string(peers.ranks) + " ranks",
                         {char(ua_emulation.first_gpu + comm.device)});
    return [&peers] {
        if (!peers.try_to_exchange())
            return false;
        for (int a = 0; a < peers.ranks; a++)
            for (int b = a + 1; b < peers.ranks; b++)
                REQUIRE(peers.received_from(a) != peers.received_from(b), ncclInvalidUsage,
                        "ranks %d and %d are both on GPU %d", a, b, peers.received_from(a)[0]);
        return true;
    };
}

/* Flushes this rank's collectives, then meets the other ranks. */
attempt finalizing(communicator &comm)
{
    comm.state = phase::finalized;
    return [&comm, flushed = false]() mutable {
        if (!flushed) {
            if (!catch_up(*comm.order))
                return false;
            require_working_device();
            require_no_graphs(comm);
            comm.peers.begin_exchange("ncclCommFinalize or ncclCommDestroy", {});
            flushed = true;
        }
        return comm.peers.try_to_exchange();
    };
}

void release(ncclComm_t handle)
{
    communicator &comm = *communicators[handle];
    comm.state = phase::freed;
    comm.peers.leave();
    communicators.destroy(handle);
}

bool is_blocking(const ncclConfig_t *config)
{
    const ncclConfig_t fresh = NCCL_CONFIG_INITIALIZER;
    if (!config)
        return true;
    REQUIRE(config->size == fresh.size && config->magic == fresh.magic, ncclInvalidArgument,
            "the config did not start as NCCL_CONFIG_INITIALIZER");
    REQUIRE(config->blocking == fresh.blocking || config->blocking == 0 || config->blocking == 1,
            ncclInvalidArgument, "blocking is %d; expected 0 or 1", config->blocking);
    return config->blocking != 0;
}

void initialise(ncclComm_t *handle, int ranks, const ncclUniqueId &id, int rank, bool blocking)
{
    REQUIRE(handle, ncclInvalidArgument, "there is no place for the new communicator");
    *handle = nullptr;
    REQUIRE(rank >= 0 && rank < ranks, ncclInvalidArgument, "there is no rank %d among %d", rank,
            ranks);
    REQUIRE(ranks <= max_devices, ncclInvalidUsage, "%d ranks cannot have a GPU each", ranks);
    REQUIRE(ua_emulation.first_gpu == 0 || getenv("NCCL_P2P_DISABLE"), ncclUnhandledCudaError,
            "invalid device ordinal: the memory of a hidden GPU cannot be mapped");
    require_working_device();
    require_no_capture();
    require_no_group();

    auto comm = std::make_shared<communicator>(id, rank, ranks, blocking);
    static background helper;
    helper.served.push_back(comm);
    communicators.create(handle) = comm;
    try {
        finish_call(*comm, joining(*comm));
    } catch (ncclResult_t) {
        if (blocking)
            release(std::exchange(*handle, nullptr));
        throw;
    }
}

} // namespace

std::shared_ptr<communicator> emulation::usable_communicator(ncclComm_t handle)
{
    std::shared_ptr<communicator> comm = communicators[handle];
    require_idle(*comm);
    REQUIRE(comm->state == phase::open, ncclInvalidArgument, "the communicator is finalized");
    return comm;
}

void emulation::finish_call(communicator &comm, attempt rest)
{
    if (comm.blocking)
        return wait_for(comm, std::move(rest));
    comm.unfinished = std::move(rest);
    comm.polled = false;
    throw ncclInProgress;
}

ncclResult_t ncclGetVersion(int *version)
{
    return nccl_call([&] {
        REQUIRE(version, ncclInvalidArgument, "there is no place for the version");
        *version = NCCL_VERSION_CODE;
    });
}

ncclResult_t ncclGetUniqueId(ncclUniqueId *id)
{
    return nccl_call([&] {
        REQUIRE(id, ncclInvalidArgument, "there is no place for the id");
        *id = clique::create();
    });
}

ncclResult_t ncclCommInitRank(ncclComm_t *handle, int ranks, ncclUniqueId id, int rank)
{
    return nccl_call([&] { initialise(handle, ranks, id, rank, true); });
}

ncclResult_t ncclCommInitRankConfig(ncclComm_t *handle, int ranks, ncclUniqueId id, int rank,
                                    ncclConfig_t *config)
{
    return nccl_call([&] { initialise(handle, ranks, id, rank, is_blocking(config)); });
}

/* A call in progress is still so at the first poll, and does nothing before the second. */
ncclResult_t ncclCommGetAsyncError(ncclComm_t handle, ncclResult_t *result)
{
    return nccl_call([&] {
        REQUIRE(result, ncclInvalidArgument, "there is no place for the result");
        std::shared_ptr<communicator> comm = communicators[handle];
        serve_peers(*comm);
        if (comm->unfinished && std::exchange(comm->polled, true)) {
            if (try_once(*comm, comm->unfinished))
                comm->unfinished = nullptr;
            else
                pause_call();
        }
        *result = comm->unfinished ? ncclInProgress : comm->error;
    });
}

ncclResult_t ncclCommFinalize(ncclComm_t handle)
{
    return nccl_call([&] {
        if (!handle)
            return;
        require_no_group();
        std::shared_ptr<communicator> comm = usable_communicator(handle);
        finish_call(*comm, finalizing(*comm));
    });
}

ncclResult_t ncclCommDestroy(ncclComm_t handle)
{
    return nccl_call([&] {
        if (!handle)
            return;
        require_no_group();
        std::shared_ptr<communicator> comm = communicators[handle];
        require_idle(*comm);
        if (comm->state == phase::open)
            wait_for(*comm, finalizing(*comm));
        release(handle);
    });
}

ncclResult_t ncclCommAbort(ncclComm_t handle)
{
    return nccl_call([&] {
        if (!handle)
            return;
        std::shared_ptr<communicator> comm = communicators[handle];
        comm->state = phase::aborting;
        comm->error = ncclInvalidUsage; /* for a call that another thread is blocked in */
        comm->unfinished = nullptr;
        while (!catch_up(*comm->order))
            pause_call();
        release(handle);
        require_no_graphs(*comm);
    });
}

const char *ncclGetErrorString(ncclResult_t result)
{
    static const char *const meanings[] = {"no error",
                                           "a CUDA call failed",
                                           "a system call failed",
                                           "internal error",
                                           "invalid argument",
                                           "invalid usage",
                                           "a remote process exited, or the network failed",
                                           "in progress"};
    return size_t(result) < std::size(meanings) ? meanings[result] : "unknown result";
}

const char *ncclGetLastError(ncclComm_t)
{
    return ua_emulation_report();
}
