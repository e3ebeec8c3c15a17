/* The routes on which a proxy asks about a request that it holds. */
#include "front/http/routes.h"

/* nginx takes a reply whose head outgrows its buffer for a failure, and serves the request. A
 * template can put a client's text into a header, so every value has a bound. */
enum { HEADER_VALUE_MAX = 512, BODY_IN_HEADER_MAX = 2048 };

struct question {
    struct attribute *attributes;
    size_t count;
};

static void add(struct question *question, struct slice name, struct slice value) {
    if (value.data && question->count < REQUEST_VALUES_MAX) {
        question->attributes[question->count++] = (struct attribute){name, value};
    }
}

static struct slice first_present(struct slice preferred, struct slice fallback) {
    return preferred.data ? preferred : fallback;
}

static bool is_trusted(const struct http_connection *connection) {
    const struct policy *policy = engine_policy(connection->front->options.engine);
    return connection->peer.is_unix ||
           client_ip_trusts(&policy->client_ip, &connection->peer.address);
}

/* The engine weighs these against trusted_proxies. */
static void add_client(struct question *question, const struct http_connection *connection) {
    const struct http_request *request = &connection->request;
    const struct http_front *front = connection->front;
    add(question, SLICE("ip"), connection->peer_text);
    for (size_t i = 0; i < front->options.settings->http.client_ip_header_count; i++) {
        struct slice named = http_request_header(request, front->vocabulary.client_ip_headers[i]);
        struct address address;
        if (named.data && address_parse(named, &address)) {
            add(question, SLICE("xff"), named);
            return;
        }
    }
    add(question, SLICE("xff"), http_request_header(request, HEADER_FORWARDED_FOR));
    add(question, SLICE("real_ip"), http_request_header(request, HEADER_REAL_IP));
}

/* Some proxies drop Upgrade, a hop-by-hop header, and pass on the rest of the handshake. */
static struct slice upgrade_of(const struct http_request *request) {
    struct slice upgrade = http_request_header(request, HEADER_UPGRADE);
    bool is_websocket = request->headers[HEADER_WEBSOCKET_KEY].present ||
                        request->headers[HEADER_WEBSOCKET_VERSION].present ||
                        (upgrade.data && slice_contains_nocase(upgrade, SLICE("websocket")));
    return is_websocket ? SLICE("websocket") : upgrade;
}

static void add_mapped(struct question *question, const struct http_connection *connection) {
    const struct http_front *front = connection->front;
    const struct http_settings *settings = &front->options.settings->http;
    for (size_t i = 0; i < settings->attribute_count; i++) {
        add(question, slice_of(settings->attributes[i].name),
            http_request_header(&connection->request, front->vocabulary.attribute_headers[i]));
    }
}

/* `own_path` is given when the proxy repeats the client's request line, and so sets no headers
 * that describe it. */
static void ask(struct http_connection *connection, struct stream_reply *reply,
                struct slice own_path, decision_done *done) {
    const struct http_request *request = &connection->request;
    struct slice method = http_request_method(request);
    struct slice host = http_request_header(request, HEADER_HOST);
    struct slice path = own_path;
    bool trusted = is_trusted(connection);
    if (trusted && !own_path.data) {
        method = first_present(http_request_header(request, HEADER_FORWARDED_METHOD), method);
        host = first_present(http_request_header(request, HEADER_FORWARDED_HOST), host);
        path = http_request_header(request, HEADER_FORWARDED_URI);
    }

    struct question question = {connection->front->attributes, 0};
    add_client(&question, connection);
    add(&question, SLICE("method"), method);
    add(&question, SLICE("host"), host);
    add(&question, SLICE("path"), path);
    add(&question, SLICE("ua"), http_request_header(request, HEADER_USER_AGENT));
    add(&question, SLICE("referer"), http_request_header(request, HEADER_REFERER));
    add(&question, SLICE("upgrade"), upgrade_of(request));
    if (trusted) {
        add_mapped(&question, connection);
    }
    const char *fault =
        engine_ask(connection->caller, ASK_CHECK, question.attributes, question.count, done, reply);
    if (fault) {
        LOG(connection->front->options.logger, FRONT, WARN, "bad_request",
            LOG_TEXT("front", "http"), LOG_TEXT("error", fault));
        http_reply_error(reply, 400, fault);
    }
}

static void start_answer(struct stream_reply *reply, int status, const struct decision *decision) {
    http_reply_start(reply, status);
    for (size_t i = 0; i < decision->header_count; i++) {
        struct slice value = decision->headers[i].value;
        value.size = value.size < HEADER_VALUE_MAX ? value.size : HEADER_VALUE_MAX;
        http_reply_header(reply, decision->headers[i].name, value);
    }
    if (!decision->allowed) {
        char digits[INTEGER_TEXT_SIZE];
        struct slice refusal = {digits, integer_format(decision->status, digits)};
        http_reply_header(reply, SLICE("X-Penstock-Status"), refusal);
    }
}

static void answer(void *context, const struct decision *decision) {
    struct stream_reply *reply = context;
    start_answer(reply, decision->status, decision);
    http_reply_finish(reply, decision->body, decision->allowed ? decision->wait_ms : 0);
}

/* auth_request never reads a body, so the refusal's goes in a header, on one line. */
static void add_body_header(struct stream_reply *reply, struct slice body) {
    if (body.size == 0 || body.size > BODY_IN_HEADER_MAX) {
        return;
    }
    char line[BODY_IN_HEADER_MAX];
    for (size_t i = 0; i < body.size; i++) {
        bool is_control = (unsigned char)body.data[i] < ' ' || body.data[i] == 0x7f;
        line[i] = is_control ? ' ' : body.data[i];
    }
    http_reply_header(reply, SLICE("X-Penstock-Body"), slice_trim((struct slice){line, body.size}));
}

static void answer_nginx(void *context, const struct decision *decision) {
    struct stream_reply *reply = context;
    if (decision->allowed) {
        answer(reply, decision);
        return;
    }
    start_answer(reply, 403, decision);
    add_body_header(reply, decision->body);
    http_reply_finish(reply, SLICE(""), 0);
}

void http_handle_auth(struct http_connection *connection, struct stream_reply *reply) {
    ask(connection, reply, (struct slice){0}, answer);
}

void http_handle_auth_nginx(struct http_connection *connection, struct stream_reply *reply) {
    ask(connection, reply, (struct slice){0}, answer_nginx);
}

void http_handle_auth_envoy(struct http_connection *connection, struct stream_reply *reply) {
    struct slice target = http_request_target(&connection->request);
    ask(connection, reply, slice_from(target, strlen(HTTP_ENVOY_PREFIX)), answer);
}
