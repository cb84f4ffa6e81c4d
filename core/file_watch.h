/* For a program, which has to tidy up when a signal ends it. The library never sets a watcher. */
#ifndef UA_CORE_FILE_WATCH_H
#define UA_CORE_FILE_WATCH_H

#include "core/file.h"

/* A draft from ua_draft_resume holds work worth keeping, so it sends no UA_DRAFT_OPENED. */
typedef enum { UA_DRAFT_OPENED, UA_DRAFT_COMMITTED, UA_DRAFT_DISCARDED } ua_draft_event;
typedef void ua_draft_watcher(const ua_draft *draft, ua_draft_event event);

/* One for the process, as signals are; set it before any draft. The thread that makes a draft
 * handles no signal until the watcher has been told. */
void ua_drafts_watch(ua_draft_watcher *watcher);

#endif
