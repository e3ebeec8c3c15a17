#pragma once

#include "engine/engine.h"

/* Whether this host may speak for any client on a front that has no token: it must be this one,
 * or a trusted proxy. A no is logged. */
bool sender_is_admitted(const struct engine *engine, struct logger *logger, const char *front,
                        const struct address *sender);
