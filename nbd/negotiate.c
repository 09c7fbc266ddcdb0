/* The protocol's "fixed newstyle" handshake, without TLS. Integers are big-endian. */
#include <sys/socket.h>

#include "io/endian.h"
#include "nbd/session.h"

#define GREETING "NBDMAGICIHAVEOPT\0\3" /* and the two handshake flags */
#define OPTION_MAGIC "IHAVEOPT"
#define REPLY_MAGIC UINT64_C(0x3e889045565a9)
#define ALLOCATION "base:allocation"

#define MAX_OPTION_BYTES (64 * LM_KIB)
#define MAX_STRING_BYTES 4096
#define PATIENCE_SECONDS 120
#define OLD_PADDING_BYTES 124

enum handshake_flag {
	FIXED_NEWSTYLE = 1 << 0,
	NO_ZEROES = 1 << 1,
};

enum option_code {
	OPT_EXPORT_NAME = 1,
	OPT_ABORT = 2,
	OPT_LIST = 3,
	OPT_INFO = 6,
	OPT_GO = 7,
	OPT_STRUCTURED_REPLY = 8,
	OPT_LIST_META_CONTEXT = 9,
	OPT_SET_META_CONTEXT = 10,
};

#define REP_ACK 1U
#define REP_SERVER 2U
#define REP_INFO 3U
#define REP_META_CONTEXT 4U
#define REP_ERR_UNSUP 0x80000001U
#define REP_ERR_INVALID 0x80000003U
#define REP_ERR_UNKNOWN 0x80000006U

enum info_type {
	INFO_EXPORT = 0,
	INFO_BLOCK_SIZE = 3,
};

enum export_flag {
	HAS_FLAGS = 1 << 0,
	READ_ONLY = 1 << 1,
	SEND_FLUSH = 1 << 2,
	SEND_FUA = 1 << 3,
	SEND_TRIM = 1 << 5,
	SEND_WRITE_ZEROES = 1 << 6,
	SEND_DF = 1 << 7,
	CAN_MULTI_CONN = 1 << 8,
};

struct talk {
	struct lm_nbd_session *session;
	uint32_t client_flags;
	char *block_status_name; /* the export for which the client chose base:allocation */
	bool is_over;

	/* The option in hand, and what is left of its data: */
	uint32_t option;
	const uint8_t *data;
	size_t left;
	bool is_malformed;
};

static bool hear(struct talk *talk, void *data, size_t length)
{
	for (size_t done = 0; done < length && !talk->is_over;) {
		ssize_t got = recv(talk->session->fd, (char *)data + done, length - done, 0);

		talk->is_over = got == 0 || (got < 0 && errno != EINTR);
		done += (size_t)MAX(got, 0);
	}
	return !talk->is_over;
}

static void say(struct talk *talk, const void *data, size_t length)
{
	for (size_t done = 0; done < length && !talk->is_over;) {
		ssize_t sent = send(talk->session->fd, (const char *)data + done, length - done,
				    MSG_NOSIGNAL);

		talk->is_over = sent < 0 && errno != EINTR;
		done += (size_t)MAX(sent, 0);
	}
}

static void reply(struct talk *talk, uint32_t type, const void *data, size_t length)
{
	uint8_t header[20];

	lm_put_be64(header, REPLY_MAGIC);
	lm_put_be32(header + 8, talk->option);
	lm_put_be32(header + 12, type);
	lm_put_be32(header + 16, (uint32_t)length);
	say(talk, header, sizeof(header));
	say(talk, data, length);
}

static void refuse(struct talk *talk, uint32_t type, const char *reason)
{
	reply(talk, type, reason, strnlen(reason, MAX_STRING_BYTES));
}

static void reply_with_name(struct talk *talk, uint32_t type, uint32_t number, const char *name)
{
	size_t length = strlen(name);
	g_autofree uint8_t *data = g_malloc(4 + length + 1);

	lm_put_be32(data, number);
	memcpy(data + 4, name, length + 1);
	reply(talk, type, data, 4 + length);
}

/* NULL if the option is too short. */
static const uint8_t *take(struct talk *talk, size_t length)
{
	talk->is_malformed |= length > talk->left;
	if (talk->is_malformed)
		return NULL;
	talk->data += length;
	talk->left -= length;
	return talk->data - length;
}

static uint32_t take_number(struct talk *talk, size_t bytes)
{
	const uint8_t *data = take(talk, bytes);

	return !data ? 0 : bytes == 2 ? lm_get_be16(data) : lm_get_be32(data);
}

static char *take_string(struct talk *talk, size_t length)
{
	const char *text = (const char *)take(talk, length);

	talk->is_malformed |= !text || length > MAX_STRING_BYTES || memchr(text, 0, length);
	return talk->is_malformed ? g_strdup("") : g_strndup(text, length);
}

/* Once all that belongs in the option has been taken. Refuses it otherwise. */
static bool is_well_formed(struct talk *talk)
{
	if (!talk->is_malformed && talk->left == 0)
		return true;
	refuse(talk, REP_ERR_INVALID, "the option's data is malformed");
	return false;
}

static struct lm_export *open_export(struct talk *talk, const char *name, GError **error)
{
	struct lm_nbd_session *session = talk->session;
	struct lm_export *export;

	if (lm_export_open(session->exports, name, !session->is_read_only, &export, error) < 0)
		return NULL;
	session->has_block_status = g_strcmp0(name, talk->block_status_name) == 0;
	return export;
}

/* All connections to a name share one device, so a flush on any covers them all. */
static void put_size_and_flags(const struct talk *talk, const struct lm_export *export, uint8_t *to)
{
	uint16_t flags = HAS_FLAGS | SEND_FLUSH | CAN_MULTI_CONN;

	flags |= export->is_writable ? SEND_FUA | SEND_TRIM | SEND_WRITE_ZEROES : READ_ONLY;
	flags |= talk->session->has_structured_replies ? SEND_DF : 0;
	lm_put_be64(to, export->dev->size);
	lm_put_be16(to + 8, flags);
}

/* The old way to choose an export, in which the only refusal is to hang up. */
static void choose_export(struct talk *talk)
{
	g_autofree char *name = take_string(talk, talk->left);
	uint8_t answer[10 + OLD_PADDING_BYTES] = { 0 };

	talk->session->export = open_export(talk, name, NULL);
	talk->is_over = !talk->session->export;
	if (talk->is_over)
		return;
	put_size_and_flags(talk, talk->session->export, answer);
	say(talk, answer, talk->client_flags & NO_ZEROES ? 10 : sizeof(answer));
}

/* Block sizes are sent unasked: with a minimum of one byte, no client has to heed them. */
static void describe_export(struct talk *talk)
{
	g_autofree char *name = take_string(talk, take_number(talk, 4));
	g_autoptr(GError) error = NULL;
	uint8_t basics[12], sizes[14];

	take(talk, (size_t)take_number(talk, 2) * 2);
	if (!is_well_formed(talk))
		return;

	struct lm_export *export = open_export(talk, name, &error);
	if (!export) {
		refuse(talk, REP_ERR_UNKNOWN, error->message);
		return;
	}
	lm_put_be16(basics, INFO_EXPORT);
	put_size_and_flags(talk, export, basics + 2);
	lm_put_be16(sizes, INFO_BLOCK_SIZE);
	lm_put_be32(sizes + 2, 1);
	lm_put_be32(sizes + 6, lm_export_preferred_bytes(export));
	lm_put_be32(sizes + 10, LM_EXPORT_MAX_BYTES);
	if (talk->option == OPT_GO)
		talk->session->export = export;
	else
		lm_export_close(export);

	reply(talk, REP_INFO, basics, sizeof(basics));
	reply(talk, REP_INFO, sizes, sizeof(sizes));
	reply(talk, REP_ACK, NULL, 0);
}

static void list_exports(struct talk *talk)
{
	g_autoptr(GPtrArray) names = g_ptr_array_new_with_free_func(g_free);
	g_autoptr(GError) error = NULL;

	if (!is_well_formed(talk))
		return;
	if (lm_exports_list(talk->session->exports, names, &error) < 0) {
		refuse(talk, REP_ERR_UNKNOWN, error->message);
		return;
	}
	for (unsigned i = 0; i < names->len; i++)
		reply_with_name(talk, REP_SERVER, strlen(names->pdata[i]), names->pdata[i]);
	reply(talk, REP_ACK, NULL, 0);
}

static void use_structured_replies(struct talk *talk)
{
	if (!is_well_formed(talk))
		return;
	talk->session->has_structured_replies = true;
	reply(talk, REP_ACK, NULL, 0);
}

static void match_contexts(struct talk *talk)
{
	bool only_lists = talk->option == OPT_LIST_META_CONTEXT;
	g_autofree char *name = take_string(talk, take_number(talk, 4));
	uint32_t queries = take_number(talk, 4);
	bool matches = only_lists && queries == 0;

	for (; queries > 0 && !talk->is_malformed; queries--) {
		g_autofree char *query = take_string(talk, take_number(talk, 4));

		matches |= g_str_equal(query, ALLOCATION) ||
			   (only_lists && g_str_equal(query, "base:"));
	}
	if (!only_lists)
		g_clear_pointer(&talk->block_status_name, g_free);
	if (!is_well_formed(talk))
		return;
	if (!only_lists && !talk->session->has_structured_replies) {
		refuse(talk, REP_ERR_INVALID, "ask for structured replies first");
		return;
	}
	if (matches && !only_lists)
		talk->block_status_name = g_steal_pointer(&name);
	if (matches)
		reply_with_name(talk, REP_META_CONTEXT, only_lists ? 0 : LM_NBD_ALLOCATION_CONTEXT,
				ALLOCATION);
	reply(talk, REP_ACK, NULL, 0);
}

static void answer_option(struct talk *talk)
{
	switch (talk->option) {
	case OPT_EXPORT_NAME:
		choose_export(talk);
		break;
	case OPT_ABORT:
		reply(talk, REP_ACK, NULL, 0);
		talk->is_over = true;
		break;
	case OPT_LIST:
		list_exports(talk);
		break;
	case OPT_INFO:
	case OPT_GO:
		describe_export(talk);
		break;
	case OPT_STRUCTURED_REPLY:
		use_structured_replies(talk);
		break;
	case OPT_LIST_META_CONTEXT:
	case OPT_SET_META_CONTEXT:
		match_contexts(talk);
		break;
	default:
		refuse(talk, REP_ERR_UNSUP, "lunmap serve does not offer this option");
	}
}

static void hear_option(struct talk *talk)
{
	uint8_t header[16];

	if (!hear(talk, header, sizeof(header)))
		return;
	talk->option = lm_get_be32(header + 8);
	talk->left = lm_get_be32(header + 12);
	talk->is_over = memcmp(header, OPTION_MAGIC, 8) != 0 || talk->left > MAX_OPTION_BYTES;
	if (talk->is_over)
		return;

	g_autofree uint8_t *data = g_malloc(talk->left + 1);

	talk->data = data;
	talk->is_malformed = false;
	if (hear(talk, data, talk->left))
		answer_option(talk);
}

bool lm_nbd_negotiate(struct lm_nbd_session *session)
{
	const struct timeval patience = { .tv_sec = PATIENCE_SECONDS };
	struct talk talk = { .session = session };
	uint8_t flags[4] = { 0 };

	setsockopt(session->fd, SOL_SOCKET, SO_RCVTIMEO, &patience, sizeof(patience));
	setsockopt(session->fd, SOL_SOCKET, SO_SNDTIMEO, &patience, sizeof(patience));
	say(&talk, GREETING, sizeof(GREETING) - 1);
	hear(&talk, flags, sizeof(flags));
	talk.client_flags = lm_get_be32(flags);
	talk.is_over |= (talk.client_flags & ~(uint32_t)(FIXED_NEWSTYLE | NO_ZEROES)) != 0;
	while (!talk.is_over && !session->export)
		hear_option(&talk);

	g_free(talk.block_status_name);
	if (talk.is_over)
		g_clear_pointer(&session->export, lm_export_close);
	return !talk.is_over;
}
