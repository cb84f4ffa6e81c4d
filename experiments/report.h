/* What an experiment leaves for people: tables, plots, and one page that holds them all. */
#ifndef UA_EXPERIMENTS_REPORT_H
#define UA_EXPERIMENTS_REPORT_H

#include "experiments/results.h"
#include "io/json.h"

typedef struct {
    const ua_design *design;
    const ua_store *store;
    ua_study_results *results; /* of the studies that are not skipped */
    const char **plots;        /* the file of each one's picture; NULL if it has none */
    int count;
    const char *folder;
    json_t *claims; /* optional */
    ua_arena arena;
} ua_report;

/* report.c: FOLDER/report.html, claims.csv, runs.csv, tables/ and plots/, from the runs that are
 * finished. The optional `summary` gets a line for each claim, and the optional array `claims`
 * an object. */
ua_status ua_report_write(const ua_design *design, const ua_store *store, const char *folder,
                          FILE *summary, json_t *claims, ua_error *error);

/* curves.c and sheet.c: each draws FOLDER/NAME, unless there is nothing to show. */
ua_status ua_draw_curves(const ua_study_results *results, const char *folder, const char *name,
                         bool *drawn, ua_error *error);
ua_status ua_draw_sheet(const ua_study *study, const char *folder, const char *name, bool *drawn,
                        ua_error *error);

/* page.c */
ua_status ua_report_print_page(ua_report *report, FILE *page, ua_error *error);

#endif
