/* What a calibration leaves in its folder. */
#ifndef UA_EVAL_CALIBRATION_REPORT_H
#define UA_EVAL_CALIBRATION_REPORT_H

#include "eval/calibration/calibrate.h"

#define UA_CALIBRATION_JSON "calibration.json"
#define UA_RELIABILITY_PLOT "reliability.png"

/* `settings` are recorded with the metrics. */
ua_status ua_calibration_report(const ua_calibration_result *result, const ua_settings *settings,
                                const char *folder, ua_error *error);

#endif
