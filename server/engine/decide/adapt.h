/* Lets a limit follow a gauge. No clock: time is passed in. */
#pragma once

#include "policy/policy.h"

/* Zeroed, it leaves the limit whole. */
struct adaptation {
    bool has_reading;
    double reading;
    int64_t read_at;
    double error;   /* log(reading / target), smoothed */
    double settled; /* the part of `cut` that the error has built up over time */
    double cut;     /* -log(share) */
};

void adaptation_read(struct adaptation *adaptation, double reading, int64_t now);
void adaptation_step(struct adaptation *adaptation, const struct adapt *adapt, int64_t now,
                     int64_t elapsed_ms);
double adaptation_share(const struct adaptation *adaptation);
/* Scales a quota by the share, to no less than 1. */
void adaptation_apply(const struct adaptation *adaptation, struct quota *quota);
