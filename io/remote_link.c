#include "io/remote_link.h"

#include <netinet/in.h>
#include <netinet/tcp.h>
#include <sys/socket.h>

#define KEEPALIVE_SECONDS 10
#define KEEPALIVE_PROBES 6

void lm_link_init(struct lm_link *link, const struct lm_protocol *protocol, const char *url,
		  lm_time_t timeout)
{
	*link = (struct lm_link){ .protocol = protocol,
				  .url = g_strdup(url),
				  .session_id = g_random_int(),
				  .timeout = timeout };
	lm_list_init(&link->exchanges);
	lm_waitq_init(&link->pump);
}

/* Tells a host that has gone from a server that is slow. A Unix socket refuses, and has no need. */
static void keep_alive(int fd)
{
	setsockopt(fd, SOL_SOCKET, SO_KEEPALIVE, &(int){ 1 }, sizeof(int));
	setsockopt(fd, IPPROTO_TCP, TCP_KEEPIDLE, &(int){ KEEPALIVE_SECONDS }, sizeof(int));
	setsockopt(fd, IPPROTO_TCP, TCP_KEEPINTVL, &(int){ KEEPALIVE_SECONDS }, sizeof(int));
	setsockopt(fd, IPPROTO_TCP, TCP_KEEPCNT, &(int){ KEEPALIVE_PROBES }, sizeof(int));
}

int lm_link_connect(struct lm_link *link, GError **error)
{
	short events;

	link->facts = (struct lm_link_facts){ 0 };

	int r = link->protocol->connect(link, error);

	if (r < 0) {
		lm_link_close(link);
		return r;
	}
	keep_alive(link->protocol->watch(link, &events));
	link->is_up = true;
	return 0;
}

int lm_link_pump(struct lm_link *link, lm_time_t deadline)
{
	int fd = link->handle ? link->protocol->watch(link, &link->watched_events) : -1;
	if (fd < 0 || link->is_stopping)
		return -ENOTCONN;

	int events = lm_waitq_poll(&link->pump, fd, link->watched_events, deadline);

	if (events == -ETIMEDOUT || events == 0)
		return events;
	if (events < 0 || !link->handle || link->protocol->service(link, (short)events) < 0)
		return -ENOTCONN;
	return 0;
}

static struct lm_exchange *oldest_exchange(const struct lm_link *link)
{
	return lm_list_is_empty(&link->exchanges)
		       ? NULL
		       : lm_container_of(link->exchanges.next, struct lm_exchange, list);
}

lm_time_t lm_link_stalls_at(const struct lm_link *link)
{
	const struct lm_exchange *oldest = oldest_exchange(link);

	return (oldest ? MAX(oldest->sent, link->last_answer) : lm_now()) + link->timeout;
}

void lm_link_close(struct lm_link *link)
{
	if (link->handle)
		link->protocol->close(link);
	link->handle = NULL;
	link->is_up = false;
	link->closings++;
	while (oldest_exchange(link))
		lm_exchange_end(oldest_exchange(link), -ENOTCONN);
	lm_waitq_wake_all(&link->pump);
}

void lm_exchange_begin(struct lm_exchange *exchange, struct lm_link *link)
{
	*exchange = (struct lm_exchange){ .link = link, .sent = lm_now() };
	lm_waitq_init(&exchange->answered);
	lm_list_append(&link->exchanges, &exchange->list);
}

void lm_exchange_end(struct lm_exchange *exchange, int result)
{
	if (exchange->is_answered)
		return;
	if (exchange->link->is_up && result != -ENOTCONN && result != -EAGAIN)
		exchange->link->last_answer = lm_now();
	exchange->is_answered = true;
	exchange->result = result;
	lm_list_remove(&exchange->list);
	lm_waitq_wake_all(&exchange->answered);
}

int lm_link_wait(struct lm_exchange *exchange)
{
	struct lm_link *link = exchange->link;
	short events = 0;

	while (!link->is_up && !exchange->is_answered)
		if (lm_link_pump(link, exchange->sent + link->timeout) < 0)
			lm_link_close(link);

	/* Giving the library a command may have changed what it waits for. */
	if (link->is_up &&
	    (link->protocol->watch(link, &events) < 0 || events != link->watched_events))
		lm_waitq_wake_all(&link->pump);
	while (!exchange->is_answered)
		lm_waitq_wait(&exchange->answered);
	return exchange->result;
}
