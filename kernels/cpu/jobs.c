/* How a kernel's items are shared among the threads. */
#include "kernels/cpu/cpu.h"

#ifdef __x86_64__
#include <xmmintrin.h>
#endif

enum { SMALL_JOB = 1 << 14, SMALLEST_PIECE = 4 * SMALL_JOB }; /* in elements */
enum { PIECES_A_SHARE = 12, NEIGHBOURS_HELPED = 3 };

typedef struct {
    ua_cpu_job job;
    ua_work *work;
} flushed_job;

static void work_without_denormals(const void *job, ua_range range, int thread)
{
    const flushed_job *flushed = job;
#ifdef __x86_64__
    enum { FLUSH_TO_ZERO = 0x8000, DENORMALS_ARE_ZERO = 0x40 };
    unsigned mode = _mm_getcsr();
    _mm_setcsr(mode | FLUSH_TO_ZERO | DENORMALS_ARE_ZERO);
    flushed->work(&flushed->job, range, thread);
    _mm_setcsr(mode);
#else
    flushed->work(&flushed->job, range, thread);
#endif
}

void ua_cpu_run(ua_device *device, int64_t count, int64_t cost, ua_work *work, const void *args)
{
    if (device->error.status != UA_OK)
        return;
    const ua_cpu *cpu = ua_cpu_of(device);
    flushed_job job = {{cpu, args}, work};
    bool small = count == 1 || (cost < SMALL_JOB && count * cost < SMALL_JOB);
    if (!small && cpu->threads > 1)
        ua_thread_pool_run(cpu->device.thread_pool, count, work_without_denormals, &job);
    else if (count > 0)
        work_without_denormals(&job, (ua_range){0, count}, 0);
}

typedef struct {
    ua_cpu_job job;
    ua_work *work;
    int64_t count, piece;
} balanced_job;

static void work_and_help(const void *job, ua_range members, int thread)
{
    (void)members;
    const balanced_job *b = ((const ua_cpu_job *)job)->args;
    const int threads = b->job.cpu->threads;
    for (int turn = 0; turn < ua_imin(threads, 1 + NEIGHBOURS_HELPED); turn++) {
        const int owner = (thread + turn) % threads;
        atomic_llong *next = &b->job.cpu->marks[owner].next;
        const int64_t end = ua_share(b->count, owner, threads).end;
        for (int64_t first; (first = atomic_fetch_add(next, b->piece)) < end;)
            b->work(&b->job, (ua_range){first, ua_imin(first + b->piece, end)}, thread);
    }
}

void ua_cpu_run_balanced(ua_device *device, int64_t count, int64_t cost, ua_work *work,
                         const void *args)
{
    const ua_cpu *cpu = ua_cpu_of(device);
    const int64_t piece = ua_imax(ua_ceil_div(count, PIECES_A_SHARE * cpu->threads),
                                  ua_ceil_div(SMALLEST_PIECE, cost));
    if (cpu->threads == 1 || count < 2 * piece * cpu->threads) {
        ua_cpu_run(device, count, cost, work, args);
        return;
    }
    for (int thread = 0; thread < cpu->threads; thread++)
        cpu->marks[thread].next = ua_share(count, thread, cpu->threads).begin;
    ua_cpu_run(device, cpu->threads, SMALL_JOB, work_and_help,
               &(balanced_job){{cpu, args}, work, count, piece});
}
