/* Turns a violation into a ban: the next step of its rule's ladder. */
#pragma once

#include "engine/decide/ask.h"

struct offence {
    const struct planned_rule *rule;
    const struct charge_item *item; /* NULL for a filter */
    struct slice entry;

    /* From offence_weigh. */
    struct slice subject;
    struct ban ban;
};

/* Works out the ban and changes nothing. Returns false if there is none to earn: the request
 * lacks the ban's key, or a ban stands in that scope. */
bool offence_weigh(struct ask *ask, struct offence *offence, int64_t now);
/* Sets the ban, unless the ask changes nothing. */
void offence_punish(struct ask *ask, struct offence *offence);
/* Puts the ban in the ruling. */
void offence_show(struct ask *ask, const struct offence *offence);

/* Whom a rule would ban; `data` is NULL if the request lacks the key. */
struct slice offence_subject(struct ask *ask, const struct rule *rule);

/* A node's reading of Redis's clock may lag, but no ban has more left than its length. */
static inline int64_t ban_time_left(const struct ban *ban, int64_t now) {
    return ban->until == FOREVER ? FOREVER : ban->until - (now > ban->since ? now : ban->since);
}
