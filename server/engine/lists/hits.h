/* How often the entries of one list matched. When there are too many, the rarest are forgotten.
 * Zeroed, it is empty. */
#pragma once

#include "base/table.h"
#include "engine/lists.h"

struct hits {
    struct table entries;
    int64_t total;
};

void hits_count(struct hits *hits, struct slice entry);
size_t hits_top(struct hits *hits, struct entry_hits *rows, size_t most);
void hits_free(struct hits *hits);
