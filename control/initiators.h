/* Asks LIO who is connected, which the TCMU ring does not tell. */
#pragma once

#include "control/lio.h"

/*
 * Whether a backstore with this cfgstring is a LUN of a portal group that has a session. On a
 * fabric that does not show its sessions, any LUN counts.
 */
bool lm_lun_has_initiator(const char *configfs, const char *cfgstring);
