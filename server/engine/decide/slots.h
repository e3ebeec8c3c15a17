/* The slots that this node's callers hold, by the numbers that RELEASE takes. */
#pragma once

#include "base/table.h"
#include "store/store.h"

struct slot;

struct slots {
    struct store *store;
    struct table held;
    int64_t last_number;
};

void slots_init(struct slots *slots, struct store *store);
void slots_free(struct slots *slots);

/* Keeps the slots that a charge took, on the owner's list. Returns their number, or 0 for none. */
int64_t slots_keep(struct slots *slots, const struct charge *charge, struct slot **owner);
bool slots_release(struct slots *slots, int64_t number);
void slots_release_all(struct slots *slots, struct slot **owner);

/* Gives back at once what a charge took: its slots for CHARGE_RELEASE, its cost for
 * CHARGE_REFUND. */
void slots_undo(struct slots *slots, const struct charge *charge, enum charge_mode mode);
