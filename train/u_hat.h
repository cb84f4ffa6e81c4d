/* The estimate u_hat of the marginal velocity (eq:u_hat), in tiles of rows and members. Its memory
 * grows with the rows alone, and members may come in any number of pieces. */
#ifndef UA_TRAIN_U_HAT_H
#define UA_TRAIN_U_HAT_H

#include "autodiff/runtime/engine.h"

enum { UA_U_HAT_TILE_ROWS = 512, UA_U_HAT_TILE_MEMBERS = 2048 };

/* The rows whose u_hat is wanted. */
typedef struct {
    int64_t count, size;
    ua_slot t;                     /* [count] */
    ua_slot x0, x1, x_t;           /* [count, size] */
    ua_slot labels;                /* [count]; no place if every member counts for every row */
    ua_slot u_hat, effective_size; /* the results: [count, size] and [count] */
} ua_u_hat_rows;

/* Samples of the data that may have made a row's x_t. A row's own x1 always counts, once. */
typedef struct {
    int64_t count;
    ua_slot x1, labels; /* [count, size], and [count] if the rows have labels */
    int64_t own_first;  /* member own_first + r, if there is one, is row r's own */
} ua_u_hat_members;

typedef struct {
    ua_engine *engine;
    ua_u_hat_rows rows;
    ua_slot log_total;             /* [rows] */
    ua_slot norms, products, rest; /* of a tile */
} ua_u_hat;

/* For pieces of `members` members. Before the engine starts. */
ua_u_hat ua_u_hat_plan(ua_engine *engine, ua_u_hat_rows rows, int64_t members);
/* Afterwards the results are over these members and, unless `afresh`, those added before. */
void ua_u_hat_add(const ua_u_hat *estimate, ua_u_hat_members members, bool afresh);

#endif
