/* Sockets that systemd passes to the process, by the protocol of sd_listen_fds(3). */
#pragma once

#include "front/stream/endpoint.h"

/* The passed socket that listens there, else the one with this name, else -1. */
int activation_find(const struct endpoint *wanted, const char *name);
