#include "front/stream/groups.h"

#include "base/alloc.h"

#include <grp.h>
#include <stdlib.h>
#include <sys/socket.h>

bool group_find(const char *name, gid_t *group) {
    const struct group *entry = getgrnam(name);
    int64_t number = entry ? entry->gr_gid : 0;
    bool found = entry || slice_to_count(slice_of(name), UINT32_MAX - 1, &number);
    *group = (gid_t)number;
    return found;
}

bool group_has_peer(gid_t group, const struct stream_peer *peer) {
    if (!peer->is_unix) {
        return false;
    }
    /* With no room given, the kernel says how much is needed. */
    socklen_t size = 0;
    (void)getsockopt(peer->descriptor, SOL_SOCKET, SO_PEERGROUPS, NULL, &size);
    gid_t *groups = must_alloc(size + sizeof *groups);
    bool found = peer->gid == group;
    if (getsockopt(peer->descriptor, SOL_SOCKET, SO_PEERGROUPS, groups, &size) == 0) {
        for (size_t i = 0; i < size / sizeof *groups; i++) {
            found |= groups[i] == group;
        }
    }
    free(groups);
    return found;
}
