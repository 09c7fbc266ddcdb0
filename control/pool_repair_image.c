/* The files of a repair: copying the metadata out, running thin_repair, and writing it back. */
#include <inttypes.h>
#include <string.h>
#include <unistd.h>

#include "control/backing.h"
#include "control/owner.h"
#include "control/pool_repair.h"
#include "control/tool.h"
#include "engine/copy.h"
#include "io/file.h"

#define TOOL "thin_repair"
#define PACKAGE "thin-provisioning-tools (or device-mapper-persistent-data)"
#define PIECE_BYTES LM_MIB

int lm_repair_need_tool(GError **error)
{
	return lm_tool_need(TOOL, PACKAGE, error);
}

char *lm_repair_path(struct lm_call *call, int64_t pool_id, const char *role)
{
	g_autofree char *name = g_strdup_printf("repair-%" PRId64 ".%s", pool_id, role);

	return lm_call_state_path(call, name);
}

struct file_job {
	int (*run)(struct lm_dev *file, void *arg, GError **error);
	void *arg;
	struct lm_dev *file;
	GError **error;
};

static int run_file_job(void *arg)
{
	struct file_job *job = arg;

	return job->run(job->file, job->arg, job->error);
}

/* The file is closed afterwards, since the tool wants it for itself. */
static int with_file(struct lm_loop *loop, const char *path,
		     int (*run)(struct lm_dev *file, void *arg, GError **error), void *arg,
		     GError **error)
{
	g_autoptr(lm_dev_t) file = NULL;
	int r = lm_file_open(loop, path, 0, &file, error);

	return r < 0 ? r
		     : lm_loop_call(loop, run_file_job,
				    &(struct file_job){ run, arg, file, error });
}

static int create_anew(const char *path, uint64_t size, GError **error)
{
	unlink(path);
	return lm_file_create(path, size, false, error);
}

/* A bad sector costs its own block, and no more. Any other failure may pass, and so stops it. */
static int read_what_can_be(struct lm_dev *dev, uint64_t offset, uint8_t *data, size_t length)
{
	int r = lm_dev_read(dev, offset, data, length);

	if (r != -EIO && r != -EBADMSG)
		return r;
	if (length == LM_METADATA_BLOCK) {
		memset(data, 0, length);
		return 0;
	}
	r = 0;
	for (size_t done = 0; r == 0 && done < length; done += LM_METADATA_BLOCK)
		r = read_what_can_be(dev, offset + done, data + done, LM_METADATA_BLOCK);
	return r;
}

static int salvage(struct lm_dev *source, struct lm_dev *file)
{
	g_autofree uint8_t *data = lm_alloc_aligned(PIECE_BYTES);
	int r = 0;

	for (uint64_t offset = 0; r == 0 && offset < file->size; offset += PIECE_BYTES) {
		size_t length = MIN(PIECE_BYTES, file->size - offset);

		r = read_what_can_be(source, offset, data, length);
		if (r == 0 && !lm_is_zero(data, length))
			r = lm_dev_write(file, offset, data, length, 0);
	}
	return r < 0 ? r : lm_dev_flush(file);
}

static int audit_log(struct lm_repair *repair, struct lm_dev *file, GError **error)
{
	struct lm_host *host =
		lm_host_of(repair->call->control, repair->pool->id, repair->pool->serial);
	g_autofree char *word = lm_word_public(repair->table.metadata);
	struct lm_redo_log *log = NULL;
	int r = host->open_redo_log(host, &(struct lm_table_dev){ .word = word }, &log, error);

	if (r == 0)
		r = lm_thin_audit_log(file, log, &repair->before, error);
	lm_redo_log_free(log);
	return r;
}

static int fill_original(struct lm_dev *file, void *arg, GError **error)
{
	struct lm_repair *repair = arg;
	g_autoptr(GError) failure = NULL;
	int r = salvage(repair->metadata, file);
	if (r < 0)
		return lm_fail_errno(error, r, "cannot copy the metadata to %s", repair->original);

	r = lm_thin_audit(file, &repair->before, &failure);
	repair->has_super = r == 0;
	if (r == -EBADMSG || r == -ENODATA)
		lm_findings_add(&repair->before.findings, LM_FOUND_ERROR, "%s", failure->message);
	else if (r < 0)
		return lm_fail(error, -r, "%s", failure->message);
	return repair->has_super ? audit_log(repair, file, error) : 0;
}

int lm_repair_save_original(struct lm_repair *repair, GError **error)
{
	uint64_t size = MIN(repair->metadata->size, LM_POOL_MAX_METADATA);
	int r = create_anew(repair->original, lm_round_down(size, LM_METADATA_BLOCK), error);

	return r < 0 ? r
		     : with_file(repair->metadata->loop, repair->original, fill_original, repair,
				 error);
}

static GPtrArray *tool_arguments(const struct lm_repair *repair)
{
	const struct lm_pool_table *table = &repair->table;
	GPtrArray *words = g_ptr_array_new_with_free_func(g_free);

	g_ptr_array_add(words, g_strconcat("--input=", repair->original, NULL));
	g_ptr_array_add(words, g_strconcat("--output=", repair->image, NULL));
	if (!repair->has_super) {
		g_ptr_array_add(words, g_strdup("--transaction-id=0"));
		g_ptr_array_add(words, g_strdup_printf("--data-block-size=%" PRIu64,
						       table->block_bytes / LM_SECTOR));
		g_ptr_array_add(words, g_strdup_printf("--nr-data-blocks=%" PRIu64,
						       table->size / table->block_bytes));
	}
	g_ptr_array_add(words, NULL);
	return words;
}

static int run_tool(const struct lm_repair *repair, GError **error)
{
	g_autoptr(GPtrArray) words = tool_arguments(repair);
	g_autoptr(GError) failure = NULL;
	int r = lm_tool_run(TOOL, PACKAGE, (const char *const *)words->pdata, NULL, &failure);

	return r < 0 ? lm_fail(error, -r, "%s: nothing was changed; copy what can be read",
			       failure->message)
		     : 0;
}

static int vet_image(struct lm_dev *file, void *arg, GError **error)
{
	struct lm_thin_audit *audit = arg;
	int r = lm_thin_mend(file, error);

	lm_thin_audit_clear(audit);
	if (r == 0)
		r = lm_thin_audit(file, audit, error);
	if (r == 0 && audit->findings.errors + audit->findings.leaks > 0)
		r = lm_fail(error, EBADMSG, "%s", (char *)audit->findings.lines->pdata[0]);
	if (r < 0)
		g_prefix_error(error,
			       "nothing was changed, as what " TOOL " made fails the check: ");
	return r;
}

int lm_repair_make_image(struct lm_repair *repair, uint64_t size, GError **error)
{
	int r = create_anew(repair->image, size, error);

	if (r == 0)
		r = run_tool(repair, error);
	return r < 0 ? r
		     : with_file(repair->metadata->loop, repair->image, vet_image, &repair->after,
				 error);
}

int lm_repair_blank(struct lm_dev *dev, GError **error)
{
	static const uint8_t zeros[LM_METADATA_BLOCK];
	int r = lm_dev_write(dev, 0, zeros, sizeof(zeros), LM_REQ_FUA);

	return r < 0 ? lm_fail_errno(error, r, "cannot write to the metadata device") : 0;
}

/* All the fields lie in the first sector, so a torn write leaves that either whole or blank. */
int lm_repair_is_blank(struct lm_dev *dev, bool *is_blank, GError **error)
{
	uint8_t sector[LM_SECTOR];
	int r = lm_dev_read(dev, 0, sector, sizeof(sector));
	if (r < 0)
		return lm_fail_errno(error, r, "cannot read the metadata device");

	*is_blank = lm_is_zero(sector, sizeof(sector));
	return 0;
}

static int install(struct lm_dev *file, void *dev, GError **error)
{
	/* Free blocks are cleared too: a later repair could take old nodes for live ones. */
	const struct lm_copy_range parts[] = {
		{ LM_METADATA_BLOCK, file->size - LM_METADATA_BLOCK },
		{ 0, LM_METADATA_BLOCK },
	};
	int r = 0;

	for (size_t i = 0; r == 0 && i < G_N_ELEMENTS(parts); i++)
		r = lm_copy(&(struct lm_copy){ .source.dev = file,
					       .dest.dev = dev,
					       .has_ranges = true,
					       .ranges = &parts[i],
					       .range_count = 1 },
			    error);
	return r;
}

int lm_repair_install(const char *image, struct lm_dev *dev, GError **error)
{
	return with_file(dev->loop, image, install, dev, error);
}
