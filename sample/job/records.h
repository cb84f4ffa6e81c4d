/* The records of a batch of samples, laid out as results.h says, and filled from a predictor. */
#ifndef UA_SAMPLE_JOB_RECORDS_H
#define UA_SAMPLE_JOB_RECORDS_H

#include "sample/job/results.h"
#include "sample/predictor.h"

/* All is borrowed. What has no column in the layout is passed over. */
typedef struct {
    const ua_results *layout;
    const ua_predictor *predictor;
    float *values;  /* [batch, the layout's size] */
    float *scratch; /* [batch, a sample's size] */
} ua_records;

float *ua_records_place(const ua_records *records, int64_t row, ua_column_kind kind);
/* Copies row `row` of `rows`, which are of the column's size. */
void ua_records_put(const ua_records *records, int64_t row, ua_column_kind kind, const void *rows);
void ua_records_put_number(const ua_records *records, int64_t row, ua_column_kind kind,
                           int64_t number);

/* For every row: the state along the path after a step, and the results of the whole run. */
ua_status ua_records_take_step(const ua_records *records, int64_t step, ua_error *error);
ua_status ua_records_take_results(const ua_records *records, ua_error *error);

#endif
