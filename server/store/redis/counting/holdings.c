#include "store/redis/counting/holdings.h"

#include "base/alloc.h"
#include "store/redis/counting/items.h"

#include <stdlib.h>

/* lua/charge/slots.lua believes a node for 10 s and keeps a counter for 30 minutes. */
#define PRESENCE_EVERY_MS (2 * SECOND_MS)
#define RESTATE_EVERY_MS (5 * MINUTE_MS)
enum { TIDY_BUCKETS = 2048, RESTATING_MAX = 1024 };

struct holding {
    struct table_link link;
    uint64_t limit_id;
    int64_t held;
    int64_t stated_at; /* on the steady clock */
    uint64_t era;
    unsigned tag;
    bool in_redis; /* Redis may have a count above 0 */
    bool in_doubt; /* Redis may have another count than `held` */
    bool restating;
    size_t subject_size;
    char subject[];
};

static struct holding *holding_of(struct table_link *link) {
    return CONTAINER_OF(link, struct holding, link);
}

static struct slice subject_of(const struct holding *holding) {
    return (struct slice){holding->subject, holding->subject_size};
}

static struct holding *find(const struct holdings *holdings, const struct charge_item *item) {
    for (struct table_link *link =
             table_find(&holdings->counters, item_subject_hash(item) + item->limit_id);
         link; link = table_find_next(link)) {
        struct holding *holding = holding_of(link);
        if (holding->limit_id == item->limit_id &&
            slice_equal(subject_of(holding), item->subject)) {
            return holding;
        }
    }
    return NULL;
}

static struct holding *find_or_add(struct holdings *holdings, const struct charge_item *item) {
    struct holding *holding = find(holdings, item);
    if (!holding) {
        holding = must_alloc(sizeof *holding + item->subject.size);
        holding->limit_id = item->limit_id;
        holding->tag = tag_of(item->subject);
        holding->subject_size = item->subject.size;
        memcpy(holding->subject, item->subject.data, item->subject.size);
        table_add(&holdings->counters, &holding->link, item_subject_hash(item) + item->limit_id);
        holdings->tags[holding->tag].counters++;
    }
    return holding;
}

static void drop_if_done(struct holdings *holdings, struct holding *holding) {
    if (holding->held <= 0 && !holding->in_redis) {
        holdings->tags[holding->tag].counters--;
        table_remove(&holdings->counters, &holding->link);
        free(holding);
    }
}

static void free_holding(void *context, struct table_link *link) {
    (void)context;
    free(holding_of(link));
}

void holdings_free(struct holdings *holdings) {
    table_free(&holdings->counters, free_holding, NULL);
}

int64_t holdings_count(const struct holdings *holdings, const struct charge_item *item) {
    const struct holding *holding = find(holdings, item);
    return holding ? holding->held : 0;
}

void holdings_change(struct holdings *holdings, const struct charge_item *item, int64_t by) {
    struct holding *holding = find_or_add(holdings, item);
    holding->held += by;
    holding->in_doubt = true;
    drop_if_done(holdings, holding);
}

void holdings_departing(struct holdings *holdings, struct flight *flight) {
    holdings->flights[flight->route]++;
    flight->batch.leaving |= holdings->leaving;
    for (size_t i = 0; i < batch_counter_count(&flight->batch); i++) {
        struct batch_counter *counter = &batch_counters(&flight->batch)[i];
        if (item_holds_slots(counter->item)) {
            const struct holding *holding = find(holdings, counter->item);
            counter->held = holding && holding->held > 0 ? holding->held : 0;
        }
    }
}

static void doubt_route(struct holdings *holdings, unsigned route) {
    for (unsigned tag = 0; tag < TAG_COUNT; tag++) {
        holdings->tags[tag].era += dispatcher_route_of_tag(holdings->dispatcher, tag) == route;
    }
}

static void settle(struct holdings *holdings, const struct flight *flight,
                   const struct batch_counter *counter, bool answered) {
    struct holding *holding = find_or_add(holdings, counter->item);
    if (answered) {
        int64_t stated = counter->meter.used - counter->others;
        holding->held += stated - counter->held;
        holding->in_redis = stated > 0;
        holding->in_doubt = holding->held != stated;
        holding->stated_at = flight->sent_at;
        holding->era = holdings->tags[holding->tag].era;
    } else {
        holding->in_redis = holding->in_doubt = true;
    }
    drop_if_done(holdings, holding);
}

void holdings_landed(struct holdings *holdings, const struct flight *flight, bool answered) {
    holdings->flights[flight->route]--;
    if (answered) {
        struct held_route *route = &holdings->routes[flight->route];
        uint64_t epoch = dispatcher_epoch(holdings->dispatcher, flight->route);
        if (flight->batch.lapsed || route->epoch != epoch) {
            doubt_route(holdings, flight->route);
        }
        *route = (struct held_route){flight->sent_at, epoch};
    } else {
        /* It may yet run, and be the one call that is told of a lapse. */
        doubt_route(holdings, flight->route);
    }
    for (size_t i = 0; i < batch_counter_count(&flight->batch); i++) {
        const struct batch_counter *counter = &batch_counters(&flight->batch)[i];
        if (item_holds_slots(counter->item)) {
            settle(holdings, flight, counter, answered);
        }
    }
}

static void on_restated(struct errand *errand, bool answered) {
    struct holdings *holdings = errand->context;
    const struct charge_item *item = &errand->charge->items[0];
    struct holding *holding = find(holdings, item);
    if (holding) {
        holding->restating = false;
    }
    holdings->restating--;
    errand_discard(errand, answered);
}

struct sweep {
    struct holdings *holdings;
    int64_t now;
};

static void restate_if_due(void *context, struct table_link *link) {
    const struct sweep *sweep = context;
    struct holdings *holdings = sweep->holdings;
    struct holding *holding = holding_of(link);
    unsigned route = dispatcher_route_of_tag(holdings->dispatcher, holding->tag);
    bool due = holding->in_doubt || holding->era != holdings->tags[holding->tag].era ||
               sweep->now - holding->stated_at > RESTATE_EVERY_MS;
    if (!due || holding->restating || !dispatcher_is_up(holdings->dispatcher, route)) {
        return;
    }
    struct charge_item item = {.limit_id = holding->limit_id,
                               .subject = subject_of(holding),
                               .quota.algorithm = ALGORITHM_CONCURRENT};
    struct errand *errand = errand_new(ERRAND_PRESENCE, &item, 1, on_restated, holdings);
    errand->route = route;
    holding->restating = true;
    holdings->restating++;
    dispatcher_send(holdings->dispatcher, errand);
}

static void tell_roll(struct holdings *holdings, unsigned route, enum errand_kind kind) {
    struct errand *errand = errand_new(kind, NULL, 0, errand_discard, NULL);
    errand->route = route;
    dispatcher_send(holdings->dispatcher, errand);
}

static void stay_present(struct holdings *holdings, unsigned number, int64_t now) {
    struct held_route *route = &holdings->routes[number];
    uint64_t epoch = dispatcher_epoch(holdings->dispatcher, number);
    if (dispatcher_is_up(holdings->dispatcher, number) &&
        (now - route->present_at >= PRESENCE_EVERY_MS || route->epoch != epoch)) {
        if (route->epoch != epoch) {
            doubt_route(holdings, number);
        }
        *route = (struct held_route){now, epoch};
        tell_roll(holdings, number, ERRAND_PRESENCE);
    }
}

void holdings_tidy(struct holdings *holdings) {
    struct sweep sweep = {holdings, steady_ms()};
    for (unsigned tag = 0; tag < TAG_COUNT; tag++) {
        if (holdings->tags[tag].counters > 0) {
            stay_present(holdings, dispatcher_route_of_tag(holdings->dispatcher, tag), sweep.now);
        }
    }
    for (int step = 0; step < TIDY_BUCKETS && holdings->restating < RESTATING_MAX; step++) {
        holdings->cursor =
            table_scan(&holdings->counters, holdings->cursor, restate_if_due, &sweep);
        if (holdings->cursor == 0) {
            break;
        }
    }
}

void holdings_leave(struct holdings *holdings) {
    bool told[TAG_COUNT] = {false};
    holdings->leaving = true;
    for (unsigned tag = 0; tag < TAG_COUNT; tag++) {
        unsigned route = dispatcher_route_of_tag(holdings->dispatcher, tag);
        if ((holdings->tags[tag].counters > 0 || holdings->flights[route] > 0) && !told[route]) {
            told[route] = true;
            tell_roll(holdings, route, ERRAND_LEAVE);
        }
    }
}
