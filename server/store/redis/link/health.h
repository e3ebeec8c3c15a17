/* Watches a primary's memory and settings for what its operator should know. */
#pragma once

#include "store/redis/link/channel.h"

struct health {
    struct alarm *alarm;
    bool asking;
    bool info_denied;
    bool config_denied;
    unsigned round;

    bool evicts_any_key;
    bool needs_full_coverage;
    bool evictions_known;
    int64_t evictions;
    int64_t full_until;
    int64_t evicting_until;
    int64_t refusing_until;
    struct buffer refusal;
    char policy[32];   /* maxmemory-policy; empty if INFO is denied */
    unsigned reported; /* a bit for each concern that the link has heard of */
};

void health_open(struct primary *primary);
void health_close(struct primary *primary);
/* Asks over the control lane, which is up or greeting. */
void health_ask(struct primary *primary);
/* An error that a call got. */
void health_note_refusal(struct channel *channel, const redisReply *reply);
/* Appends a sentence for each concern of any primary. */
void health_describe(const struct link *link, struct buffer *out);
