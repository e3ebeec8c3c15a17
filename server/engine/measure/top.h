/* The most frequent subjects of the last five to ten minutes, in fixed memory. */
#pragma once

#include "engine/stats.h"

struct top;

struct top *top_new(void);
void top_free(struct top *top);

void top_add(struct top *top, struct slice subject, uint64_t hash);
/* Call now and then, so that old counts fall away. */
void top_age(struct top *top, int64_t now);
size_t top_rows(const struct top *top, struct top_row rows[TOP_ROWS_MAX]);
