/* Writing HTML in which text stays text. A failed write shows on the stream. */
#ifndef UA_EXPERIMENTS_HTML_H
#define UA_EXPERIMENTS_HTML_H

#include <stdio.h>

#include "core/error.h"

/* Prints markup, which must be a literal, with each ^ replaced by the next text, escaped for an
 * element or a quoted attribute:  ua_html(page, "<td title=\"^\">^</td>", hint, name) */
#define ua_html(page, ...) ua_html_print(page, (const char *const[]){"" __VA_ARGS__})
void ua_html_print(FILE *page, const char *const *markup_and_texts);

/* An <img> that holds the PNG file itself, at `zoom` of the file's pixels for each of the page. */
ua_status ua_html_image(FILE *page, const char *path, int zoom, const char *description,
                        ua_error *error);

#endif
