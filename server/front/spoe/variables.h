#pragma once

#include "engine/decision.h"

/* Appends the actions that set a decision's variables. The verdict always fits in SPOE_FRAME_MIN;
 * a text that would take `out` past `size_max` is left out. */
void spoe_add_decision(struct buffer *out, const struct decision *decision, size_t size_max);
