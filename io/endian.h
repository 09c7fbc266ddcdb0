/* Unaligned integers: little-endian for disk formats, big-endian for SCSI. */
#pragma once

#include <endian.h>
#include <stdint.h>
#include <string.h>

#define LM_DEFINE_ENDIAN(order, bits)                                           \
	static inline uint##bits##_t lm_get_##order##bits(const void *from)     \
	{                                                                       \
		uint##bits##_t value;                                           \
		memcpy(&value, from, sizeof(value));                            \
		return order##bits##toh(value);                                 \
	}                                                                       \
	static inline void lm_put_##order##bits(void *to, uint##bits##_t value) \
	{                                                                       \
		value = hto##order##bits(value);                                \
		memcpy(to, &value, sizeof(value));                              \
	}

LM_DEFINE_ENDIAN(le, 32)
LM_DEFINE_ENDIAN(le, 64)
LM_DEFINE_ENDIAN(be, 16)
LM_DEFINE_ENDIAN(be, 32)
LM_DEFINE_ENDIAN(be, 64)
