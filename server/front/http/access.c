/* Who may use a route. A loopback port is open to every web page that a browser on the host
 * shows: directly, which Origin gives away, or by pointing the page's own name at 127.0.0.1 (DNS
 * rebinding), which Host gives away. */
#include "base/hash.h"
#include "front/http/routes.h"

#include <sodium.h>

static void ask_for_token(struct http_connection *connection, struct stream_reply *reply) {
    (void)connection;
    http_reply_start(reply, 401);
    http_reply_header(reply, SLICE("WWW-Authenticate"), SLICE("Bearer realm=\"penstock\""));
    http_reply_finish_error(reply, "send the node's http.token as 'Authorization: Bearer TOKEN'");
}

static void refuse_without_token(struct http_connection *connection, struct stream_reply *reply) {
    (void)connection;
    http_reply_error(reply, 403,
                     "the node listens beyond loopback, so this route is off until http.token "
                     "is set");
}

static void refuse_web_page(struct http_connection *connection, struct stream_reply *reply) {
    (void)connection;
    http_reply_error(reply, 403,
                     "this looks like another site's web page: address the node as localhost or "
                     "127.0.0.1, or use http.token");
}

/* Digests are compared, so that the time taken tells neither the token's bytes nor its length. */
static bool has_token(const struct http_request *request, const char *token) {
    struct slice given = http_request_header(request, HEADER_AUTHORIZATION);
    struct slice scheme;
    if (!token || !given.data || !slice_cut(&given, ' ', &scheme) ||
        !slice_equal_nocase(scheme, SLICE("Bearer"))) {
        return false;
    }
    char digests[2][DIGEST_TEXT_SIZE];
    hash_digest(slice_trim(given), digests[0]);
    hash_digest(slice_of(token), digests[1]);
    return sodium_memcmp(digests[0], digests[1], DIGEST_TEXT_SIZE) == 0;
}

static struct slice name_of_host(struct slice host) {
    struct slice name;
    slice_cut(&host, ':', &name);
    return name;
}

/* A page can rebind only a name. */
static bool is_safe_host(struct slice host) {
    struct address address;
    return host.size == 0 || slice_equal_nocase(name_of_host(host), SLICE("localhost")) ||
           address_parse(host, &address);
}

static bool is_same_origin(struct slice origin, struct slice host) {
    struct slice scheme;
    return slice_cut(&origin, ':', &scheme) && slice_starts_with(origin, SLICE("//")) &&
           slice_equal_nocase(slice_from(origin, 2), host);
}

/* Proxies pass on their client's Origin, and some its Host. What marks a rebound page is a public
 * name together with the node's own port. */
static bool is_rebound_to(struct slice host, const char *listen) {
    const char *port = strrchr(listen, ':');
    return port && slice_ends_with(host, slice_of(port)) && !is_safe_host(host) &&
           memchr(host.data, '.', host.size);
}

const struct http_route *http_access_refusal(const struct http_connection *connection,
                                             enum http_access access) {
    static const struct http_route needs_token = {.handle = ask_for_token};
    static const struct http_route needs_token_set = {.handle = refuse_without_token};
    static const struct http_route from_web_page = {.handle = refuse_web_page};

    const struct http_request *request = &connection->request;
    const struct http_settings *settings = &connection->front->options.settings->http;
    bool is_local = stream_server_is_local(connection->front->server);
    struct slice host = http_request_header(request, HEADER_HOST);
    if (access == ACCESS_OPEN) {
        return NULL;
    }
    if (access == ACCESS_PROXY) {
        bool is_rebound = is_local && !connection->peer.is_unix &&
                          is_rebound_to(host, settings->listen) &&
                          !has_token(request, settings->token);
        return is_rebound ? &from_web_page : NULL;
    }
    if (settings->token) {
        return has_token(request, settings->token) ? NULL : &needs_token;
    }
    if (!is_local) {
        return &needs_token_set;
    }
    struct slice origin = http_request_header(request, HEADER_ORIGIN);
    bool is_foreign = (origin.data && !is_same_origin(origin, host)) ||
                      (!connection->peer.is_unix && !is_safe_host(host));
    return is_foreign ? &from_web_page : NULL;
}
