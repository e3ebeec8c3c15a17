/* Keeps a memory store's control data in a file, rewritten atomically soon after a change. */
#pragma once

#include "base/clock.h"
#include "base/log.h"
#include "store/store.h"

#include <uv.h>

struct snapshot;

/* Loads the file into `control` before it returns. A file that it cannot read is reported and
 * never overwritten. */
struct snapshot *snapshot_open(uv_loop_t *loop, const char *data_dir, struct control *control,
                               struct clock clock, struct logger *logger);
/* Why changes are not being kept, or NULL. */
const char *snapshot_warning(const struct snapshot *snapshot);
/* Saves what is unsaved, frees the snapshot, then calls `done`. */
void snapshot_close(struct snapshot *snapshot, store_done *done, void *context);
