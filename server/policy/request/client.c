#include "policy/request/client.h"

bool client_ip_trusts(const struct client_ip_settings *settings, const struct address *peer) {
    for (size_t i = 0; i < settings->trusted_count; i++) {
        if (address_range_contains(&settings->trusted_proxies[i], peer)) {
            return true;
        }
    }
    return false;
}

static struct slice take_last_entry(struct slice *list) {
    const char *comma = memrchr(list->data, ',', list->size);
    size_t size = comma ? (size_t)(comma - list->data) : 0;
    struct slice entry = slice_from(*list, comma ? size + 1 : 0);
    list->size = size;
    return slice_trim(entry);
}

/* Each proxy appends its own peer, so an entry is as good as the hop to its right:
 *
 *     xff: 198.51.100.1, 203.0.113.7, 10.0.0.2     peer: 10.0.0.1
 *          may be forged   the client   trusted           trusted
 */
static void walk_forwarded(struct request *request, const struct client_ip_settings *settings) {
    struct slice rest = request->fields[FIELD_XFF];
    while (rest.size > 0) {
        struct slice entry = take_last_entry(&rest);
        struct address hop;
        if (entry.size == 0) {
            continue;
        }
        if (!address_parse(entry, &hop)) {
            return;
        }
        request->client = hop;
        request->client_source = CLIENT_FROM_XFF;
        if (!client_ip_trusts(settings, &hop)) {
            return;
        }
    }
}

static void name_client(struct request *request, unsigned ipv6_prefix, struct arena *arena) {
    char *text = arena_alloc(arena, ADDRESS_TEXT_SIZE);
    request->fields[FIELD_IP] = (struct slice){text, address_format(&request->client, text)};
    request->client_subject = request->fields[FIELD_IP];
    if (!address_is_v4(&request->client)) {
        struct address_range prefix = address_range_of(&request->client, ipv6_prefix);
        text = arena_alloc(arena, ADDRESS_TEXT_SIZE);
        request->client_subject = (struct slice){text, address_range_format(&prefix, text)};
    }
}

void client_identify(struct request *request, const struct client_ip_settings *settings,
                     struct arena *arena) {
    if (request->has_peer) {
        request->client = request->peer;
        request->client_source = CLIENT_FROM_PEER;
    }
    bool has_xff = request->fields[FIELD_XFF].size > 0;
    if (has_xff || request->fields[FIELD_REAL_IP].size > 0) {
        struct address real;
        if (request->has_peer && !client_ip_trusts(settings, &request->peer)) {
            request->forwarded_ignored = true;
        } else if (has_xff) {
            walk_forwarded(request, settings);
        } else if (address_parse(request->fields[FIELD_REAL_IP], &real)) {
            request->client = real;
            request->client_source = CLIENT_FROM_REAL_IP;
        }
    }
    if (request->client_source != CLIENT_NONE) {
        name_client(request, settings->ipv6_prefix, arena);
    }
}
