/* Tells systemd how the node is doing, where NOTIFY_SOCKET asks for it. Never blocks. */
#pragma once

void notify_supervisor(const char *state);
