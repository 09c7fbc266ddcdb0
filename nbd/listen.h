/* Listening sockets, which do not block. Each call appends descriptors (int) to listeners. */
#pragma once

#include "io/base.h"

/* Only this user can connect. Replaces the socket of a server that was killed, and nothing else. */
LM_MUST_CHECK int lm_listen_on_path(const char *path, GArray *listeners, GError **error);

/* On each address of host that this machine has. Some may be appended despite a failure. */
LM_MUST_CHECK int lm_listen_on_port(const char *host, const char *port, GArray *listeners,
				    GError **error);
