/* Writes HTTP responses: start, any headers, then finish. */
#pragma once

#include "front/http/request.h"
#include "front/stream/stream.h"

#define HTTP_TYPE_TEXT SLICE("text/plain; charset=utf-8")
#define HTTP_TYPE_JSON SLICE("application/json")

/* Takes the next place in the order of replies, and notes what the request asks of its answer. */
struct stream_reply *http_reply_open(struct stream *stream, const struct http_request *request);

void http_reply_start(struct stream_reply *reply, int status);
/* The value must be safe to send as it is. */
void http_reply_header(struct stream_reply *reply, struct slice name, struct slice value);
/* The reply is sent after `delay_ms`. */
void http_reply_finish(struct stream_reply *reply, struct slice body, int64_t delay_ms);

/* For what must be neither cached nor taken for another type. */
void http_reply_finish_typed(struct stream_reply *reply, struct slice type, struct slice body);
/* The body is {"error":"…"}. */
void http_reply_finish_error(struct stream_reply *reply, const char *message);
/* A whole reply. */
void http_reply_error(struct stream_reply *reply, int status, const char *message);
