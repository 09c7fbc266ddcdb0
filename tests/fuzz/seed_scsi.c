/* Writes the SCSI fuzzer's first inputs into the current folder: valid commands of every kind. */
#include "../handler/rig.h"
#include "script.h"
#include "support/sim_driver.h"

static void write_seed(struct cdb cdb, size_t buffer_length, const uint8_t *data,
		       size_t data_length)
{
	static const uint8_t setups[] = { 0, SETUP_LARGE_BLOCKS | SETUP_HUGE_DISK };
	struct script_step step = {
		EVENT_NONE, { 0 }, { BE16(buffer_length) }, { BE16(data_length) }
	};

	memcpy(step.cdb, cdb.bytes, sizeof(step.cdb));
	for (size_t i = 0; i < G_N_ELEMENTS(setups); i++) {
		g_autoptr(GByteArray) seed = g_byte_array_new();

		g_byte_array_append(seed, &setups[i], 1);
		g_byte_array_append(seed, (const uint8_t *)&step, sizeof(step));
		g_byte_array_append(seed, data, data_length);

		g_autofree char *name =
			g_compute_checksum_for_data(G_CHECKSUM_SHA1, seed->data, seed->len);
		g_assert_true(g_file_set_contents_full(name, (const char *)seed->data, seed->len,
						       G_FILE_SET_CONTENTS_NONE, 0644, NULL));
	}
}

/* Drawn from the unit's own list, so that a new command is seeded without a change here. */
static void seed_listed_commands(struct rig *rig)
{
	assert_good(rig_receive(rig, CDB(0xa3, 0x0c, 0, 0, 0, 0, BE32(4096)), 4096));
	for (size_t at = 4; at < rig->cmd.data_in_length; at += 8) {
		uint8_t opcode = rig->reply[at], action = rig->reply[at + 3];

		write_seed(CDB(opcode, action), 0, NULL, 0);
		write_seed(rig_cdb(opcode, action, 0, 1), 512, NULL, 0);
		write_seed(rig_cdb(opcode, action, 0, 1), 1024, (uint8_t[512]){ 0 }, 512);
		write_seed(rig_cdb(opcode, action, 0, 255), 255, NULL, 0);
	}
}

static void seed_pages(struct rig *rig)
{
	const struct cdb all_modes = CDB(0x5a, 0x10, 0x3f, 0xff, 0, 0, 0, BE16(255));

	assert_good(rig_receive(rig, CDB(0x12, 1, 0, BE16(255)), 255));
	for (size_t at = 4; at < rig->cmd.data_in_length; at++)
		write_seed(CDB(0x12, 1, rig->reply[at], BE16(255)), 255, NULL, 0);
	write_seed(CDB(0x4d, 0, 0x4c, 0, 0, 0, 0, BE16(255)), 255, NULL, 0);

	write_seed(all_modes, 255, NULL, 0);
	assert_good(rig_receive(rig, all_modes, 255));
	size_t length = rig->cmd.data_in_length;
	write_seed(rig_cdb(0x55, 0x10, 0, length), length, rig->reply, length);
}

static void seed_parameter_lists(struct rig *rig)
{
	const uint8_t format[] = { 0, 0x02, 0, 0 };
	const uint8_t unmap[40] = { BE16(38),  BE16(32),       [8] = BE64(1),
				    BE32(200), [24] = BE64(9), BE32(1) };
	uint8_t copy[76] = { 1, 0,	  BE16(32),	   [8] = BE32(28), [16] = 0xe4, [48] = 0x02,
			     0, BE16(24), [58] = BE16(16), BE64(128),	   BE64(136) };

	write_seed(CDB(0x04, 0x10), sizeof(format), format, sizeof(format));
	write_seed(rig_cdb(0x42, 0, 0, sizeof(unmap)), sizeof(unmap), unmap, sizeof(unmap));

	assert_good(rig_receive(rig, CDB(0x12, 1, 0x83, BE16(24)), 24));
	memcpy(copy + 20, rig->reply + 4, 20);
	write_seed(rig_cdb(0x83, 0, 0, sizeof(copy)), sizeof(copy), copy, sizeof(copy));
}

static void write_seeds(void)
{
	g_autoptr(rig_t) rig = rig_new(2 * LM_MIB, 512);

	seed_listed_commands(rig);
	seed_pages(rig);
	seed_parameter_lists(rig);
}

int main(void)
{
	lm_test_run(lm_sim_driver_new(), write_seeds);
	return 0;
}
