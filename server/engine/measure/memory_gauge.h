/* How full memory is, in percent: the host's, or that of the fullest cgroup that the node is in.
 * Page cache that the kernel can drop does not count. */
#pragma once

#include <stdbool.h>
#include <uv.h>

/* Blocks. `root` is "" but in tests. Negative if nothing could be read. */
double memory_percent_under(const char *root);

struct memory_gauge;

struct memory_gauge *memory_gauge_new(uv_loop_t *loop);
/* Once the loop has run dry. */
void memory_gauge_free(struct memory_gauge *gauge);
/* Starts a reading off the loop when one is due. Returns true once for each that has ended. */
bool memory_gauge_poll(struct memory_gauge *gauge, double *percent);
