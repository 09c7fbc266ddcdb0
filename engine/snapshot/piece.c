/* Cuts requests where they pass from the origin to the store, or jump within the store. */
#include "engine/snapshot/view.h"

#define PARALLEL_PIECES 32

struct lm_piece lm_piece_at(const struct lm_snapshot *snapshot, uint64_t offset, uint64_t length)
{
	uint64_t chunk_bytes = snapshot->store.chunk_bytes;
	uint64_t skip = offset % chunk_bytes;
	struct lm_run run = lm_exceptions_find(&snapshot->exceptions, offset / chunk_bytes,
					       lm_div_round_up(skip + length, chunk_bytes));

	return (struct lm_piece){
		.length = MIN(length, run.count * chunk_bytes - skip),
		.is_stored = run.is_stored,
		.dev = run.is_stored ? snapshot->store.dev : snapshot->origin->dev,
		.offset = run.is_stored ? run.new_chunk * chunk_bytes + skip : offset,
	};
}

int lm_piece_submit(const struct lm_piece *piece, const struct lm_req *req)
{
	struct lm_req aimed = lm_req_part(req, 0, piece->length, piece->offset);

	return lm_dev_submit(piece->dev, &aimed);
}

struct job {
	struct lm_view *view;
	struct lm_req req;
	lm_piece_fn *serve;
};

/* By the time a job starts its piece may have been cut again, so every job looks for itself. */
static int run_job(void *arg)
{
	struct job *job = arg;
	struct lm_req *rest = &job->req;
	struct lm_group group;
	int64_t done = 0;

	lm_group_init(&group, PARALLEL_PIECES);
	while (done >= 0 && rest->length > 0 && group.result == 0) {
		struct lm_piece piece =
			lm_piece_at(job->view->snapshot, rest->offset, rest->length);

		if (piece.length == rest->length) {
			done = job->serve(job->view, rest, &piece);
		} else {
			struct job part = *job;

			part.req.length = piece.length;
			lm_group_spawn(&group, run_job, &part, sizeof(part));
			done = (int64_t)piece.length;
		}
		if (done > 0)
			*rest = lm_req_part(rest, done, rest->length - done, rest->offset + done);
	}

	int r = lm_group_wait(&group);
	return done < 0 ? (int)done : r;
}

int lm_view_serve(struct lm_view *view, const struct lm_req *req, lm_piece_fn *serve)
{
	struct job job = { view, *req, serve };

	return run_job(&job);
}
