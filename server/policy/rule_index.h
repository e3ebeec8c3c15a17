/* Finds the few rules that may apply to a request, so that many rules cost no more than few. */
#pragma once

#include "policy/match.h"

enum { RULES_MAX = 1024 };

struct rule_index;

/* A NULL selector is never chosen. The index lives in `arena`. */
const struct rule_index *rule_index_build(const struct selector *const *selectors, size_t count,
                                          struct arena *arena);
/* Writes, in rising order, at least the positions of all selectors that apply. */
size_t rule_index_choose(const struct rule_index *index, const struct request *request,
                         uint16_t positions[RULES_MAX]);
