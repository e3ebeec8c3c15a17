/* One HTTP or HTTPS GET, with libcurl on the loop. */
#pragma once

#include "base/buffer.h"

#include <uv.h>

struct download_result {
    struct buffer body;  /* perhaps gzip; the callee may take it over by zeroing it */
    const char *error;   /* NULL after a whole answer with status 200. Holds no credentials */
    long status;         /* 0 if no answer came */
    bool reached_server; /* a request was sent */
    bool end_is_known;   /* a length or a last chunk showed that the body is whole */
    int64_t retry_after_ms;
};

struct download;
typedef void download_done(void *context, struct download_result *result);

/* Calls nest. Every download lies between the two. */
void download_library_open(void);
void download_library_close(void);

/* `done` runs once, never before this returns, unless the download is cancelled first. */
struct download *download_start(uv_loop_t *loop, const char *url, int64_t timeout_ms,
                                download_done *done, void *context);
void download_cancel(struct download *download);

/* Appends the URL without what may be secret: credentials, query, and parts of the path that look
 * like tokens. */
void download_show_url(const char *url, struct buffer *out);
