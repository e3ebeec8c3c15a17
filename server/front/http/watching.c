/* The routes that say how the node is doing. */
#include "engine/stats.h"
#include "front/http/metrics.h"
#include "front/http/routes.h"
#include "front/status/status_page.h"

static struct buffer *start_body(struct http_connection *connection) {
    connection->front->scratch.size = 0;
    return &connection->front->scratch;
}

static void send_body(struct stream_reply *reply, struct slice type, struct slice body) {
    http_reply_start(reply, 200);
    http_reply_finish_typed(reply, type, body);
}

void http_handle_metrics(struct http_connection *connection, struct stream_reply *reply) {
    struct buffer *body = start_body(connection);
    metrics_write(connection->front->options.engine, body);
    send_body(reply, SLICE("text/plain; version=0.0.4; charset=utf-8"), buffer_slice(body));
}

void http_handle_stats(struct http_connection *connection, struct stream_reply *reply) {
    struct buffer *body = start_body(connection);
    engine_stats_json(connection->front->options.engine, body);
    buffer_add_byte(body, '\n');
    send_body(reply, HTTP_TYPE_JSON, buffer_slice(body));
}

void http_handle_health(struct http_connection *connection, struct stream_reply *reply) {
    (void)connection;
    send_body(reply, HTTP_TYPE_TEXT, SLICE("ok\n"));
}

/* A node that has lost Redis still decides, and a probe that failed would take down every site
 * at once. Only one that refuses everything is not ready. */
void http_handle_readiness(struct http_connection *connection, struct stream_reply *reply) {
    const struct http_front *front = connection->front;
    struct store *store = engine_store(front->options.engine);
    struct store_status status;
    store->methods->status(store, &status);
    bool refuses_all = status.degraded && front->options.settings->redis.on_error == ON_ERROR_DENY;
    const char *state = status.degraded ? "degraded\n" : "ready\n";
    http_reply_start(reply, front->is_draining || refuses_all ? 503 : 200);
    http_reply_finish_typed(reply, HTTP_TYPE_TEXT,
                            slice_of(front->is_draining ? "stopping\n" : state));
}

void http_handle_page(struct http_connection *connection, struct stream_reply *reply) {
    (void)connection;
    http_reply_start(reply, 200);
    http_reply_header(reply, SLICE("Content-Security-Policy"), slice_of(status_page_csp()));
    http_reply_header(reply, SLICE("Referrer-Policy"), SLICE("no-referrer"));
    http_reply_finish_typed(reply, SLICE("text/html; charset=utf-8"), status_page_html());
}

void http_handle_page_data(struct http_connection *connection, struct stream_reply *reply) {
    struct slice query = http_request_target(&connection->request);
    struct slice path;
    slice_cut(&query, '?', &path);
    struct buffer *body = start_body(connection);
    status_page_data(connection->front->options.engine, connection->front->history, query, body);
    send_body(reply, HTTP_TYPE_JSON, buffer_slice(body));
}
