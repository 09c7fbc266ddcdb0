/*
 * nbdkit, told to stop, waits for each client's next request, which from an idle one never comes.
 * Under `lunmap serve` they are hung up on instead. An address is the path of a Unix socket or
 * a TCP port.
 */
#pragma once

/* Ends the input of each connection made to address. Requests under way are still answered. */
void lm_hang_up_on_clients(const char *address);
