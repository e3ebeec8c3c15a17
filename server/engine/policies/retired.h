/* Policies that are out of force. Each is held until nobody else holds it, so that the slow last
 * drop is made on the thread pool. An empty list is NULL. */
#pragma once

#include "policy/policy.h"

#include <uv.h>

struct retired;

/* Takes the caller's hold over. */
void retired_add(struct retired **list, const struct policy *policy);
void retired_sweep(struct retired **list, uv_loop_t *loop);
void retired_free(struct retired **list);
