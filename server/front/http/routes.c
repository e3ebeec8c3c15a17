/* The table of routes, and those that only report. */
#include "front/http/routes.h"

#include "engine/stats.h"
#include "front/http/metrics.h"
#include "front/status/status_page.h"

static struct buffer *start_body(struct http_connection *connection) {
    connection->front->scratch.size = 0;
    return &connection->front->scratch;
}

static void send_body(struct stream_reply *reply, struct slice type, struct slice body) {
    http_reply_start(reply, 200);
    http_reply_finish_typed(reply, type, body);
}

static void handle_metrics(struct http_connection *connection, struct stream_reply *reply) {
    struct buffer *body = start_body(connection);
    metrics_write(connection->front->options.engine, body);
    send_body(reply, SLICE("text/plain; version=0.0.4; charset=utf-8"), buffer_slice(body));
}

static void handle_stats(struct http_connection *connection, struct stream_reply *reply) {
    struct buffer *body = start_body(connection);
    engine_stats_json(connection->front->options.engine, body);
    buffer_add_byte(body, '\n');
    send_body(reply, HTTP_TYPE_JSON, buffer_slice(body));
}

static void handle_health(struct http_connection *connection, struct stream_reply *reply) {
    (void)connection;
    send_body(reply, HTTP_TYPE_TEXT, SLICE("ok\n"));
}

/* A node that has lost Redis still decides, and a probe that failed would take down every site
 * at once. Only one that refuses everything is not ready. */
static void handle_readiness(struct http_connection *connection, struct stream_reply *reply) {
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

static void handle_page(struct http_connection *connection, struct stream_reply *reply) {
    (void)connection;
    http_reply_start(reply, 200);
    http_reply_header(reply, SLICE("Content-Security-Policy"), slice_of(status_page_csp()));
    http_reply_header(reply, SLICE("Referrer-Policy"), SLICE("no-referrer"));
    http_reply_finish_typed(reply, SLICE("text/html; charset=utf-8"), status_page_html());
}

static void handle_page_data(struct http_connection *connection, struct stream_reply *reply) {
    struct slice query = http_request_target(&connection->request);
    struct slice path;
    slice_cut(&query, '?', &path);
    struct buffer *body = start_body(connection);
    status_page_data(connection->front->options.engine, connection->front->history, query, body);
    send_body(reply, HTTP_TYPE_JSON, buffer_slice(body));
}

static const struct http_route ROUTES[] = {
    {"/v1/auth/nginx", NULL, ACCESS_PROXY, http_handle_auth_nginx},
    {"/v1/auth", NULL, ACCESS_PROXY, http_handle_auth},
    {HTTP_ENVOY_PREFIX "*", NULL, ACCESS_PROXY, http_handle_auth_envoy},
    {"/v1/check", "POST", ACCESS_PRIVATE, http_handle_check},
    {"/metrics", "GET", ACCESS_OPEN, handle_metrics},
    {"/stats", "GET", ACCESS_PRIVATE, handle_stats},
    {"/healthz", "GET", ACCESS_OPEN, handle_health},
    {"/readyz", "GET", ACCESS_OPEN, handle_readiness},
    {"/", "GET", ACCESS_OPEN, handle_page},
    {"/status.json", "GET", ACCESS_PRIVATE, handle_page_data},
};

static const struct http_route *route_of_path(const struct http_request *request) {
    struct slice target = http_request_target(request);
    struct slice path;
    slice_cut(&target, '?', &path);
    for (size_t i = 0; i < COUNT_OF(ROUTES); i++) {
        struct slice pattern = slice_of(ROUTES[i].path);
        bool is_prefix = pattern.data[pattern.size - 1] == '*';
        pattern.size -= is_prefix;
        if (is_prefix ? slice_starts_with(path, pattern) : slice_equal(path, pattern)) {
            return &ROUTES[i];
        }
    }
    return NULL;
}

bool http_route_reads_body(const struct http_route *route) {
    return route->method && strcmp(route->method, "POST") == 0;
}

static bool takes_method(const struct http_route *route, struct slice method) {
    return !route->method || slice_equal(slice_equal(method, SLICE("HEAD")) ? SLICE("GET") : method,
                                         slice_of(route->method));
}

static void refuse_path(struct http_connection *connection, struct stream_reply *reply) {
    (void)connection;
    http_reply_error(reply, 404, "there is no such route");
}

static void refuse_method(struct http_connection *connection, struct stream_reply *reply) {
    bool posts = http_route_reads_body(route_of_path(&connection->request));
    http_reply_start(reply, 405);
    http_reply_header(reply, SLICE("Allow"), posts ? SLICE("POST") : SLICE("GET, HEAD"));
    http_reply_finish_error(reply, posts ? "this route takes POST" : "this route takes GET");
}

const struct http_route *http_route_find(const struct http_connection *connection) {
    static const struct http_route unknown_path = {.handle = refuse_path};
    static const struct http_route wrong_method = {.handle = refuse_method};
    const struct http_route *route = route_of_path(&connection->request);
    if (!route) {
        return &unknown_path;
    }
    if (!takes_method(route, http_request_method(&connection->request))) {
        return &wrong_method;
    }
    const struct http_route *refusal = http_access_refusal(connection, route->access);
    return refusal ? refusal : route;
}
