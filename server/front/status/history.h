/* How many requests the node allowed and refused in each of the last seconds, so that the status
 * page opens on a full chart. */
#pragma once

#include "base/json.h"
#include "engine/engine.h"

struct history;

struct history *history_open(uv_loop_t *loop, const struct engine *engine);
/* Frees it on a later turn of the loop. */
void history_close(struct history *history);

/* Adds an array of objects with `allowed` and `denied`, oldest first. */
void history_add_json(const struct history *history, cJSON *parent, const char *name);
