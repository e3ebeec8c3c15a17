/* The read-only status page that the HTTP front serves. */
#pragma once

#include "front/status/history.h"

/* For GET /. Anyone may fetch it, so it holds no data. It lasts for ever. */
struct slice status_page_html(void);
/* The value of its Content-Security-Policy header. */
const char *status_page_csp(void);
/* Appends the JSON of GET /status.json, which is guarded as /stats is: a browser sends the token
 * as "Authorization: Bearer TOKEN", and gets 401 without it. `query` is what follows the '?',
 * still escaped, and may be empty. */
void status_page_data(struct engine *engine, const struct history *history, struct slice query,
                      struct buffer *out);
