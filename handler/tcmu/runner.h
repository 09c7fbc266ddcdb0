/*
 * The part of tcmu-runner's binary interface that lunmap uses. It is the same from 1.5.3 to 1.6.
 * The daemon installs no headers, and its symbols resolve from its process: nothing is linked.
 */
#pragma once

#include <sys/types.h>

#include "io/base.h"

struct tcmu_device;

/* Only the start is declared. It points to the one allocation that holds the whole command. */
struct __attribute__((packed)) tcmur_cmd {
	void *allocation;
};

struct tcmur_reconfig {
	enum {
		TCMUR_NEW_CFGSTRING,
		TCMUR_NEW_SIZE,
		TCMUR_NEW_WRITE_CACHE
	} type;
	union {
		const char *cfgstring;
		uint64_t size;
		bool write_cache;
	};
};

struct tcmur_handler {
	const char *name, *subtype, *cfg_desc;
	void *opaque;
	bool (*check_config)(const char *cfgstring, char **malloced_reason);
	int (*reconfig)(struct tcmu_device *device, struct tcmur_reconfig *change);
	int (*open)(struct tcmu_device *device, bool reopen);
	void (*close)(struct tcmu_device *device);
	int nr_threads;
	int (*handle_cmd)(struct tcmu_device *device, struct tcmur_cmd *cmd);
	/* The rest differs between releases. Left zero, it turns the daemon's own SCSI off. */
	uint8_t unused[432];
};

G_STATIC_ASSERT(sizeof(void *) != 8 || offsetof(struct tcmur_handler, handle_cmd) == 72);

int tcmur_register_handler(struct tcmur_handler *handler);
void tcmur_dev_set_private(struct tcmu_device *device, void *value);
void *tcmur_dev_get_private(struct tcmu_device *device);

char *tcmu_dev_get_cfgstring(struct tcmu_device *device);
const char *tcmu_dev_get_uio_name(struct tcmu_device *device);
uint32_t tcmu_dev_get_block_size(struct tcmu_device *device);
uint32_t tcmu_dev_get_max_xfer_len(struct tcmu_device *device);
uint64_t tcmu_dev_get_num_lbas(struct tcmu_device *device);
void tcmu_dev_set_num_lbas(struct tcmu_device *device, uint64_t blocks);
int tcmu_dev_get_fd(struct tcmu_device *device);

/* Returns a path to free(). Weak, so that a daemon without it gets a reason, not a load error. */
char *tcmu_dev_get_memory_info(struct tcmu_device *device, void **base, size_t *length,
			       off_t *offset) __attribute__((weak));

typedef void tcmu_log_fn(struct tcmu_device *device, const char *function, int line,
			 const char *format, ...);
tcmu_log_fn tcmu_err_message, tcmu_warn_message, tcmu_info_message, tcmu_dbg_message;

/* What the daemon calls, once, after loading the file. Returns 0 on success. */
__attribute__((visibility("default"))) int handler_init(void);
