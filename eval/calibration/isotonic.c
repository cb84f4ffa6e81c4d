#include "eval/calibration/isotonic.h"

#include <stdlib.h>

#include "core/arena.h"

typedef struct {
    float first, last;
    double sum, count;
} run;

static int by_x(const void *a, const void *b)
{
    const ua_knot *p = a, *q = b;
    return (p->x > q->x) - (p->x < q->x);
}

static double level_of(run r)
{
    return r.sum / r.count;
}

/* Pools adjacent violators: each x joins the runs before it for as long as they are no lower. */
ua_status ua_isotonic_regress(ua_knot *points, int64_t count, int64_t *knots, ua_error *error)
{
    ua_arena arena = {0};
    run *runs = NULL;
    int64_t held = 0, capacity = 0;
    qsort(points, (size_t)count, sizeof *points, by_x);
    for (int64_t i = 0; i < count;) {
        run next = {points[i].x, .last = points[i].x};
        for (; i < count && points[i].x == next.last; i++) {
            next.sum += (double)points[i].y;
            next.count++;
        }
        for (; held > 0 && level_of(runs[held - 1]) >= level_of(next); held--) {
            const run before = runs[held - 1];
            next = (run){before.first, next.last, before.sum + next.sum, before.count + next.count};
        }
        if (held == capacity)
            runs = ua_arena_grow(&arena, runs, capacity++, sizeof *runs);
        if (!runs) {
            ua_arena_release(&arena);
            return ua_fail_memory(error, "isotonic regression");
        }
        runs[held++] = next;
    }
    *knots = 0;
    for (int64_t i = 0; i < held; i++) {
        const float level = (float)level_of(runs[i]);
        points[(*knots)++] = (ua_knot){runs[i].first, level};
        if (runs[i].last > runs[i].first)
            points[(*knots)++] = (ua_knot){runs[i].last, level};
    }
    ua_arena_release(&arena);
    return UA_OK;
}
