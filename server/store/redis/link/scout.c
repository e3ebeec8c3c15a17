#include "store/redis/link/scout.h"

#include "store/redis/link/state.h"

#include <stdlib.h>

enum {
    LOOK_GAP_MS = 100,
    WATCH_MS = 250,
    CALM_MS = 2000,
    SECOND_OPINION_MS = 1000,
    MEMBERS_MAX = 32,
};

static const struct slice NO_WORD = {0};

struct scout {
    struct link *link;
    struct alarm *alarm;
    struct connection *connection;
    struct place informant; /* whom it leads to */
    int64_t connected_at;
    bool asking;
    bool asked_again; /* while it was asking */
    int64_t asked_at;
    unsigned failures;
    struct buffer error;

    struct place *places; /* those of the settings, then the Cluster's other members */
    size_t seed_count;
    size_t place_count;
    size_t next_place;
};

static bool uses_sentinels(const struct scout *scout) {
    return scout->link->settings->kind == REDIS_SENTINEL;
}

static void hang_up(struct scout *scout) {
    if (scout->connection) {
        connection_close(scout->connection);
        scout->connection = NULL;
    }
}

static void on_failed(void *context, const char *why) {
    struct scout *scout = context;
    struct link *link = scout->link;
    scout->error.size = 0;
    buffer_add(&scout->error, slice_of(uses_sentinels(scout) ? "sentinel " : "Redis at "));
    place_format(&scout->error, &scout->informant);
    buffer_printf(&scout->error, ": %s", why);
    hang_up(scout);
    scout->asking = false;

    /* Everyone gets a try before the first pause. */
    unsigned rounds = ++scout->failures / (unsigned)scout->place_count;
    bool round_over = scout->failures % scout->place_count == 0;
    alarm_set(scout->alarm,
              round_over ? alarm_backoff_ms(rounds, link->settings->retry_max_ms) : 0);
    if (round_over && !map_next(&link->map, NULL)) {
        link_note_change(link);
    }
}

static bool is_amiss(const struct scout *scout) {
    return link_error(scout->link) != NULL;
}

/* With a pause of 0 it waits for scout_look. */
static void finish(struct scout *scout, int64_t pause_ms) {
    scout->asking = false;
    scout->failures = 0;
    scout->error.size = 0;
    /* The informant may be the one that is cut off, and know no better. */
    bool doubted = is_amiss(scout) && alarm_now() - scout->connected_at >= SECOND_OPINION_MS;
    if (doubted || !(uses_sentinels(scout) || scout->link->map.cluster)) {
        hang_up(scout);
    }
    if (scout->asked_again || pause_ms > 0) {
        alarm_set(scout->alarm, scout->asked_again ? LOOK_GAP_MS : pause_ms);
    } else {
        alarm_stop(scout->alarm);
    }
}

static void on_sentinel_answer(void *context, const redisReply *reply) {
    struct scout *scout = context;
    struct place primary;
    if (reply->type == REDIS_REPLY_ERROR) {
        connection_refused(scout->connection, "cannot ask for the primary", reply);
    } else if (!place_set(&primary, reply_text(reply_at(reply, 0)),
                          reply_number(reply_at(reply, 1)))) {
        on_failed(scout, "it monitors no primary of that name");
    } else {
        map_set_single(scout->link, &primary);
        finish(scout, WATCH_MS);
    }
}

static void add_member(struct scout *scout, const struct place *place) {
    for (size_t i = 0; i < scout->place_count; i++) {
        if (place_equal(&scout->places[i], place)) {
            return;
        }
    }
    if (scout->place_count < scout->seed_count + MEMBERS_MAX) {
        scout->places[scout->place_count++] = *place;
    }
}

static void on_slots(void *context, const redisReply *reply) {
    struct scout *scout = context;
    if (reply->type == REDIS_REPLY_ERROR) {
        connection_refused(scout->connection, "cannot read the Cluster's slots", reply);
        return;
    }
    if (!map_set_cluster(scout->link, reply, &scout->informant)) {
        on_failed(scout, "it knows of no Cluster primary with slots");
        return;
    }
    scout->place_count = scout->seed_count;
    for (size_t i = 0; i < reply_count(reply); i++) {
        struct place place;
        for (size_t nth = 0; map_range_server(reply_at(reply, i), nth, &scout->informant, &place);
             nth++) {
            add_member(scout, &place);
        }
    }
    finish(scout, is_amiss(scout) ? WATCH_MS : CALM_MS);
}

/* A replica answers ["slave", host, port, "connected", offset]. */
static void on_role(void *context, const redisReply *reply) {
    struct scout *scout = context;
    struct place primary;
    if (slice_equal(reply_text(reply_at(reply, 3)), SLICE("connected")) &&
        place_set(&primary, reply_text(reply_at(reply, 1)), reply_number(reply_at(reply, 2)))) {
        map_set_single(scout->link, &primary);
        finish(scout, WATCH_MS);
    } else {
        on_failed(scout, "it is a read-only replica, not a primary");
    }
}

static void ask(struct scout *scout, const char *command, struct slice last,
                reply_handler *handler) {
    connection_ask(scout->connection, command, last, handler, scout);
    connection_flush(scout->connection);
}

/* Of several lone servers, nodes would each pick their own, and count apart. */
static bool may_stand_alone(struct scout *scout) {
    if (scout->next_place > scout->seed_count) {
        on_failed(scout, "it has left the Cluster");
    } else if (scout->seed_count > 1) {
        on_failed(scout, "it is in no Cluster, and only a Cluster's URL may name several servers");
    } else {
        return true;
    }
    return false;
}

static void settle_on_informant(struct scout *scout) {
    if (may_stand_alone(scout)) {
        scout->place_count = scout->seed_count;
        map_set_single(scout->link, &scout->informant);
        finish(scout, 0);
    }
}

/* For servers with no HELLO. */
static void on_slots_or_refusal(void *context, const redisReply *reply) {
    enum reply_refusal refusal = reply_refusal(reply);
    if (refusal == REFUSAL_OTHER || refusal == REFUSAL_DENIED) {
        settle_on_informant(context);
    } else {
        on_slots(context, reply);
    }
}

static void on_hello(void *context, const redisReply *reply) {
    struct scout *scout = context;
    struct slice mode = reply_text(reply_field(reply, "mode"));
    if (reply_refusal(reply) == REFUSAL_NO_LOGIN ||
        slice_starts_with(reply_text(reply), SLICE("DENIED"))) {
        connection_refused(scout->connection, "it refuses the connection", reply);
    } else if (reply->type == REDIS_REPLY_ERROR) {
        ask(scout, "CLUSTER SLOTS", NO_WORD, on_slots_or_refusal);
    } else if (slice_equal(mode, SLICE("cluster"))) {
        ask(scout, "CLUSTER SLOTS", NO_WORD, on_slots);
    } else if (slice_equal(mode, SLICE("sentinel"))) {
        on_failed(scout, "it is a sentinel: write redis+sentinel://host:port/name");
    } else if (slice_equal(reply_text(reply_field(reply, "role")), SLICE("replica"))) {
        if (may_stand_alone(scout)) {
            ask(scout, "ROLE", NO_WORD, on_role);
        }
    } else {
        settle_on_informant(scout);
    }
}

static void call_next_informant(struct scout *scout) {
    const struct redis_settings *settings = scout->link->settings;
    struct login login = {settings->user, settings->password};
    if (uses_sentinels(scout)) {
        login = (struct login){settings->sentinel_user, settings->sentinel_password};
    }
    scout->next_place %= scout->place_count;
    scout->informant = scout->places[scout->next_place++];
    scout->connected_at = alarm_now();
    scout->connection =
        connection_open(&scout->link->dialer, &scout->informant,
                        scout->failures / (unsigned)scout->place_count, login, on_failed, scout);
}

static void on_alarm(void *context, int64_t read_until) {
    struct scout *scout = context;
    const struct redis_settings *settings = scout->link->settings;
    if (scout->asking) {
        bool may_be_plain = settings->tls && connection_answered(scout->connection) == 0;
        on_failed(scout, may_be_plain ? "it does not answer; if it has no TLS, write redis://"
                                      : "it does not answer");
        return;
    }
    bool known_member = scout->connection != NULL;
    if (!scout->connection) {
        call_next_informant(scout);
    }
    scout->asking = true;
    scout->asked_again = false;
    scout->asked_at = read_until;
    alarm_set(scout->alarm, settings->connect_timeout_ms);
    if (uses_sentinels(scout)) {
        ask(scout, "SENTINEL get-master-addr-by-name", slice_of(settings->primary_name),
            on_sentinel_answer);
    } else if (known_member) {
        ask(scout, "CLUSTER SLOTS", NO_WORD, on_slots);
    } else {
        ask(scout, "HELLO 2", NO_WORD, on_hello);
    }
}

void scout_look(struct scout *scout) {
    if (scout->asking) {
        scout->asked_again = true;
    } else if (scout->failures == 0) {
        alarm_no_later_than(scout->alarm, scout->asked_at + LOOK_GAP_MS);
    }
}

struct slice scout_error(const struct scout *scout) {
    return scout->failures >= scout->place_count ? buffer_slice(&scout->error) : SLICE("");
}

static bool read_seeds(const struct redis_settings *settings, struct place *places, size_t count) {
    if (settings->kind == REDIS_UNIX) {
        return place_set_path(places, settings->path);
    }
    for (size_t i = 0; i < count; i++) {
        const struct redis_endpoint *endpoint = &settings->endpoints[i];
        if (!place_set(&places[i], slice_of(endpoint->host), endpoint->port)) {
            return false;
        }
    }
    return count > 0;
}

struct scout *scout_open(struct link *link, struct buffer *error) {
    const struct redis_settings *settings = link->settings;
    size_t count = settings->kind == REDIS_UNIX ? 1 : settings->endpoint_count;
    struct place *places = must_alloc((count + MEMBERS_MAX) * sizeof *places);
    if (!read_seeds(settings, places, count)) {
        buffer_printf(error, "%s: %s", settings->shown_url,
                      settings->kind == REDIS_UNIX ? "the path is too long for a Unix socket"
                                                   : "this is not a host and a port");
        free(places);
        return NULL;
    }
    struct scout *scout = must_alloc(sizeof *scout);
    *scout =
        (struct scout){.link = link, .places = places, .seed_count = count, .place_count = count};
    scout->alarm = alarm_open(link->dialer.loop, on_alarm, scout);
    alarm_set(scout->alarm, 0);
    return scout;
}

void scout_close(struct scout *scout) {
    hang_up(scout);
    alarm_close(scout->alarm);
    buffer_free(&scout->error);
    free(scout->places);
    free(scout);
}
