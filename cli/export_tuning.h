/* The transfer settings of a new export. */
#pragma once

#include "io/base.h"

/* hw_max_sectors, which initiators are told as the best size of a transfer. */
#define LM_EXPORT_TRANSFER_BYTES LM_MIB

/* For the storage object's `control`. A kernel ignores those that it does not know. */
static const char *const LM_EXPORT_TCMU_OPTIONS[] = {
	/* A large transfer has few iovecs, and a small one still takes only the pages it needs. */
	"data_pages_per_blk=16",
	/* Room for thousands of commands. The default pins 8 MiB for each LUN. */
	"cmd_ring_size_mb=1",
};

/* For the portal group. A write of the best size needs one R2T, and one of 256 KiB none. */
static const struct {
	const char *file, *value;
} LM_EXPORT_ISCSI_SETTINGS[] = {
	{ "param/MaxBurstLength", "1048576" },
	{ "param/FirstBurstLength", "262144" },
};
