/* The host's groups, and who is in them. */
#pragma once

#include "front/stream/stream.h"

/* By name or by number. It may block: call it before the loop serves. */
bool group_find(const char *name, gid_t *group);
/* Whether the peer had this primary or supplementary group when it connected. */
bool group_has_peer(gid_t group, const struct stream_peer *peer);
