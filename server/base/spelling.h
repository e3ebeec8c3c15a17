/* Finds the right spelling nearest to a wrong one. */
#pragma once

#include "base/slice.h"

/* Start as {.wrong = word}, offer each right word, then read `nearest`: empty if none is near. */
struct spelling {
    struct slice wrong;
    struct slice nearest;
    size_t distance;
};

void spelling_offer(struct spelling *spelling, struct slice right);
