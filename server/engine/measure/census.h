/* How many addresses have a live counter, in fixed memory: exact up to a few thousand, and within
 * a few percent beyond. */
#pragma once

#include <stdint.h>

struct census;

struct census *census_new(void);
void census_free(struct census *census);

void census_add(struct census *census, uint64_t hash, int64_t now, int64_t for_ms);
int64_t census_count(struct census *census, int64_t now);
