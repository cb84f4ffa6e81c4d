/* The series in a samples.h5 that was made from conditions, as a plot and as a table. The file's
 * attributes x_name_0, ... and c_name_0, ... name the channels, if it has them. */
#ifndef UA_PLOT_FORECASTS_H
#define UA_PLOT_FORECASTS_H

#include "plot/pictures.h"

/* Whether the samples are series [C, L], or vectors [D], that go with conditions. */
bool ua_holds_forecasts(const ua_pictures *pictures);

/* Writes FOLDER/PLOT: a few conditions, each with its forecasts and their bands. If the channels
 * have names, also FOLDER/TABLE, with a line for each element of each sample. */
ua_status ua_forecasts_write(ua_pictures *pictures, const char *folder, const char *plot,
                             const char *table, ua_error *error);

#endif
