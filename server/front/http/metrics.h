#pragma once

#include "engine/engine.h"

/* Appends the node's figures in Prometheus's text format. No label comes from a request. */
void metrics_write(struct engine *engine, struct buffer *out);
