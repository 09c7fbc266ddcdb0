/* A circular list whose links live inside its elements, so that joining it allocates nothing. */
#pragma once

#include "io/base.h"

struct lm_list {
	struct lm_list *prev, *next;
};

static inline void lm_list_init(struct lm_list *list)
{
	list->prev = list->next = list;
}

static inline bool lm_list_is_empty(const struct lm_list *list)
{
	return list->next == list;
}

/* Puts link before position, which for a list's head is the end of the list. */
static inline void lm_list_append(struct lm_list *position, struct lm_list *link)
{
	link->prev = position->prev;
	link->next = position;
	position->prev->next = link;
	position->prev = link;
}

/* Leaves the link as an empty list, so removing it again is harmless. */
static inline void lm_list_remove(struct lm_list *link)
{
	link->prev->next = link->next;
	link->next->prev = link->prev;
	lm_list_init(link);
}

/* Moves every element of from to the end of list. */
static inline void lm_list_splice(struct lm_list *list, struct lm_list *from)
{
	if (lm_list_is_empty(from))
		return;
	from->next->prev = list->prev;
	list->prev->next = from->next;
	from->prev->next = list;
	list->prev = from->prev;
	lm_list_init(from);
}

#define lm_list_for_each(link, list) \
	for (struct lm_list *link = (list)->next; (link) != (list); (link) = (link)->next)

/* The body may remove the current link, and no other. */
#define lm_list_for_each_safe(link, list)                                                      \
	for (struct lm_list *link = (list)->next, *following = (link)->next; (link) != (list); \
	     (link) = following, following = (link)->next)
