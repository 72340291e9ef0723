//! The types of partitions: those of the Discoverable Partitions Specification, a few that boot
//! loaders need, and the bytes that stand for them in an MBR.

use crate::OptionError;
use crate::diag::error::choose;
use std::fmt;
use std::str::FromStr;
use uuid::Uuid;

/// The type of a GPT partition. It is parsed from `linux`, from a name of the Discoverable
/// Partitions Specification such as `root-x86-64`, `esp` or `usr-arm64-verity`, from `bios-boot`,
/// `basic-data`, `prep-boot`, `lvm` or `raid`, or from a GUID.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PartitionType(Uuid, Naming);

/// A partition with no label is called after its type, so this decides bytes of a disk. A type for
/// ext always has its name. Any other has it only if it was given by that name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Naming {
    Named,
    Nameless,
}

/// What follows a name of [`WITH_VERITY`], for each of its GUIDs.
const SUFFIXES: [&str; 3] = ["", "-verity", "-verity-sig"];

fn for_ext() -> impl Iterator<Item = (&'static str, u128)> + Clone {
    PLAIN.iter().copied().chain(WITH_VERITY.iter().map(|&(name, guids)| (name, guids[0])))
}

impl PartitionType {
    pub(crate) const LINUX: Self = Self::named(LINUX);
    pub(crate) const ESP: Self = Self::named(ESP);
    pub(crate) const BASIC_DATA: Self = Self::named(BASIC_DATA);

    const fn named(guid: u128) -> Self {
        Self(Uuid::from_u128(guid), Naming::Named)
    }

    /// The type's GUID.
    pub fn guid(self) -> Uuid {
        self.0
    }

    /// The type of an entry of a table.
    pub(crate) fn of_guid(guid: Uuid) -> Self {
        Self(guid, Naming::Named)
    }

    pub(crate) fn name(self) -> Option<String> {
        let guid = (self.1 == Naming::Named).then_some(self.0.as_u128())?;
        let plain = PLAIN.iter().chain(OTHERS).find(|(_, known)| *known == guid);
        plain.map(|(name, _)| (*name).into()).or_else(|| {
            WITH_VERITY.iter().find_map(|(name, guids)| {
                Some([name, SUFFIXES[guids.iter().position(|&it| it == guid)?]].concat())
            })
        })
    }

    pub(crate) fn is_var(guid: Uuid) -> bool {
        guid.as_u128() == VAR
    }

    /// The type of the partition that holds this one's hash tree, if there is one.
    pub(crate) fn for_hash_tree(self) -> Option<Self> {
        let found = WITH_VERITY.iter().find(|(_, guids)| guids[0] == self.0.as_u128());
        found.map(|(_, guids)| Self::named(guids[1]))
    }

    /// Whether systemd finds a partition of this type and its tree in one of that type by their
    /// root hash.
    pub(crate) fn pairs_with(data: Uuid, tree: Uuid) -> bool {
        Self::of_guid(data).for_hash_tree().is_some_and(|kind| kind.0 == tree)
    }

    /// What an MBR has for it, if anything.
    pub(crate) fn mbr_type(self) -> Option<u8> {
        let found = IN_MBR.iter().find(|(_, guid)| *guid == self.0.as_u128());
        let is_linux = || Self::of_guid(self.0).name().is_some() && self.0.as_u128() != BIOS_BOOT;
        found.map(|(byte, _)| *byte).or_else(|| is_linux().then_some(0x83))
    }

    /// What a GPT has for a type of an MBR, if anything.
    pub(crate) fn of_mbr_type(byte: u8) -> Option<Self> {
        IN_MBR.iter().find(|(known, _)| *known == byte).map(|(_, guid)| Self::named(*guid))
    }
}

impl FromStr for PartitionType {
    type Err = OptionError;

    fn from_str(text: &str) -> Result<Self, OptionError> {
        Self::parse("gpt", text)
    }
}

impl PartitionType {
    /// `key` is the option that `text` was given for.
    pub(crate) fn parse(key: &str, text: &str) -> Result<Self, OptionError> {
        let refuse = |expected| Err(OptionError::unparsed(key, text, expected, &[]));
        // Compilers and `uname` have other names for the same processors.
        let name = text.replace('_', "-").replace("amd64", "x86-64").replace("aarch64", "arm64");
        let mut splits = (0..SUFFIXES.len()).rev().map(|at| (name.strip_suffix(SUFFIXES[at]), at));
        let (stem, role) = splits.find_map(|(stem, at)| Some((stem?, at))).unwrap_or_default();
        match Uuid::parse_str(text) {
            Ok(guid) if guid.is_nil() => refuse("another GUID, since this marks an unused entry"),
            Ok(guid) if for_ext().any(|(_, known)| known == guid.as_u128()) => {
                Ok(Self(guid, Naming::Named))
            }
            Ok(guid) => Ok(Self(guid, Naming::Nameless)),
            Err(_) if matches!(stem, "root" | "usr") => {
                refuse("the processor too, as in root-x86-64 or usr-arm64")
            }
            Err(_) if role == 0 => {
                choose("partition type", stem, for_ext().chain(OTHERS.iter().copied()))
                    .map(Self::named)
            }
            Err(_) => choose("partition type", stem, WITH_VERITY.iter().copied())
                .map(|guids| Self::named(guids[role])),
        }
    }
}

impl fmt::Display for PartitionType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.name() {
            Some(name) => f.write_str(&name),
            None => self.0.fmt(f),
        }
    }
}

const LINUX: u128 = 0x0fc63daf_8483_4772_8e79_3d69d8477de4;
const VAR: u128 = 0x4d21b016_b534_45c2_a9fb_5c16e091fd2d;
const XBOOTLDR: u128 = 0xbc13c2ff_59e6_4262_a352_b275fd6f7172;
const ESP: u128 = 0xc12a7328_f81f_11d2_ba4b_00a0c93ec93b;
const SWAP: u128 = 0x0657fd6d_a4ab_43c4_84e5_0933c84b4f4f;
const BIOS_BOOT: u128 = 0x21686148_6449_6e6f_744e_656564454649;
const BASIC_DATA: u128 = 0xebd0a0a2_b9e5_4433_87c0_68b6b72699c7;
const PREP_BOOT: u128 = 0x9e1a2d38_c612_4316_aa26_8b49521e5a8b;
const LVM: u128 = 0xe6d6d379_f507_44c2_a23c_238f2a3df928;
const RAID: u128 = 0xa19d880f_05fc_4d3b_a006_743f0f84911e;

/// The name and GUID of each type for ext that has no type for its hash tree.
const PLAIN: &[(&str, u128)] = &[
    ("linux", LINUX),
    ("linux-generic", LINUX),
    ("home", 0x933ac7e1_2eb4_4f13_b844_0e14e2aef915),
    ("srv", 0x3b8f8425_20e0_4f3b_907f_1a25a76f98e8),
    ("var", VAR),
    ("tmp", 0x7ec6f557_3bc5_4aca_b293_16ef5df639d1),
    ("user-home", 0x773f91ef_66d4_49b5_bd83_d683bf40ad16),
    ("xbootldr", XBOOTLDR),
];

/// The types for anything but ext.
const OTHERS: &[(&str, u128)] = &[
    ("esp", ESP),
    ("swap", SWAP),
    ("bios-boot", BIOS_BOOT),
    ("basic-data", BASIC_DATA),
    ("prep-boot", PREP_BOOT),
    ("lvm", LVM),
    ("raid", RAID),
];

/// The types of an MBR that a GPT has too. A GUID stands for the first byte that it is listed with.
const IN_MBR: &[(u8, u128)] = &[
    (0x83, LINUX),
    (0x82, SWAP),
    (0xEF, ESP),
    (0xEA, XBOOTLDR),
    (0x41, PREP_BOOT),
    (0x8E, LVM),
    (0xFD, RAID),
    (0x0C, BASIC_DATA),
    (0x01, BASIC_DATA),
    (0x04, BASIC_DATA),
    (0x06, BASIC_DATA),
    (0x07, BASIC_DATA),
    (0x0B, BASIC_DATA),
    (0x0E, BASIC_DATA),
];

/// The name of each other type, with its GUID and those of the types for its hash tree and for the
/// signature of its root hash.
#[rustfmt::skip]
const WITH_VERITY: &[(&str, [u128; 3])] = &[
    ("root-alpha", [0x6523f8ae_3eb1_4e2a_a05a_18b695ae656f, 0xfc56d9e9_e6e5_4c06_be32_e74407ce09a5, 0xd46495b7_a053_414f_80f7_700c99921ef8]),
    ("root-arc", [0xd27f46ed_2919_4cb8_bd25_9531f3c16534, 0x24b2d975_0f97_4521_afa1_cd531e421b8d, 0x143a70ba_cbd3_4f06_919f_6c05683a78bc]),
    ("root-arm", [0x69dad710_2ce4_4e3c_b16c_21a1d49abed3, 0x7386cdf2_203c_47a9_a498_f2ecce45a2d6, 0x42b0455f_eb11_491d_98d3_56145ba9d037]),
    ("root-arm64", [0xb921b045_1df0_41c3_af44_4c6f280d3fae, 0xdf3300ce_d69f_4c92_978c_9bfb0f38d820, 0x6db69de6_29f4_4758_a7a5_962190f00ce3]),
    ("root-ia64", [0x993d8d3d_f80e_4225_855a_9daf8ed7ea97, 0x86ed10d5_b607_45bb_8957_d350f23d0571, 0xe98b36ee_32ba_4882_9b12_0ce14655f46a]),
    ("root-loongarch64", [0x77055800_792c_4f94_b39a_98c91b762bb6, 0xf3393b22_e9af_4613_a948_9d3bfbd0c535, 0x5afb67eb_ecc8_4f85_ae8e_ac1e7c50e7d0]),
    ("root-mips", [0xe9434544_6e2c_47cc_bae2_12d6deafb44c, 0x7a430799_f711_4c7e_8e5b_1d685bd48607, 0xbba210a2_9c5d_45ee_9e87_ff2ccbd002d0]),
    ("root-mips-le", [0x37c58c8a_d913_4156_a25f_48b1b64e07f0, 0xd7d150d2_2a04_4a33_8f12_16651205ff7b, 0xc919cc1f_4456_4eff_918c_f75e94525ca5]),
    ("root-mips64", [0xd113af76_80ef_41b4_bdb6_0cff4d3d4a25, 0x579536f8_6a33_4055_a95a_df2d5e2c42a8, 0x43ce94d4_0f3d_4999_8250_b9deafd98e6e]),
    ("root-mips64-le", [0x700bda43_7a34_4507_b179_eeb93d7a7ca3, 0x16b417f8_3e06_4f57_8dd2_9b5232f41aa6, 0x904e58ef_5c65_4a31_9c57_6af5fc7c5de7]),
    ("root-parisc", [0x1aacdb3b_5444_4138_bd9e_e5c2239b2346, 0xd212a430_fbc5_49f9_a983_a7feef2b8d0e, 0x15de6170_65d3_431c_916e_b0dcd8393f25]),
    ("root-ppc", [0x1de3f1ef_fa98_47b5_8dcd_4a860a654d78, 0x98cfe649_1588_46dc_b2f0_add147424925, 0x1b31b5aa_add9_463a_b2ed_bd467fc857e7]),
    ("root-ppc64", [0x912ade1d_a839_4913_8964_a10eee08fbd2, 0x9225a9a3_3c19_4d89_b4f6_eeff88f17631, 0xf5e2c20c_45b2_4ffa_bce9_2a60737e1aaf]),
    ("root-ppc64-le", [0xc31c45e6_3f39_412e_80fb_4809c4980599, 0x906bd944_4589_4aae_a4e4_dd983917446a, 0xd4a236e7_e873_4c07_bf1d_bf6cf7f1c3c6]),
    ("root-riscv32", [0x60d5a7fe_8e7d_435c_b714_3dd8162144e1, 0xae0253be_1167_4007_ac68_43926c14c5de, 0x3a112a75_8729_4380_b4cf_764d79934448]),
    ("root-riscv64", [0x72ec70a6_cf74_40e6_bd49_4bda08e8f224, 0xb6ed5582_440b_4209_b8da_5ff7c419ea3d, 0xefe0f087_ea8d_4469_821a_4c2a96a8386a]),
    ("root-s390", [0x08a7acea_624c_4a20_91e8_6e0fa67d23f9, 0x7ac63b47_b25c_463b_8df8_b4a94e6c90e1, 0x3482388e_4254_435a_a241_766a065f9960]),
    ("root-s390x", [0x5eead9a9_fe09_4a1e_a1d7_520d00531306, 0xb325bfbe_c7be_4ab8_8357_139e652d2f6b, 0xc80187a5_73a3_491a_901a_017c3fa953e9]),
    ("root-tilegx", [0xc50cdd70_3862_4cc3_90e1_809a8c93ee2c, 0x966061ec_28e4_4b2e_b4a5_1f0a825a1d84, 0xb3671439_97b0_4a53_90f7_2d5a8f3ad47b]),
    ("root-x86", [0x44479540_f297_41b2_9af7_d131d5f0458a, 0xd13c5d3b_b5d1_422a_b29f_9454fdc89d76, 0x5996fc05_109c_48de_808b_23fa0830b676]),
    ("root-x86-64", [0x4f68bce3_e8cd_4db1_96e7_fbcaf984b709, 0x2c7357ed_ebd2_46d9_aec1_23d437ec2bf5, 0x41092b05_9fc8_4523_994f_2def0408b176]),
    ("usr-alpha", [0xe18cf08c_33ec_4c0d_8246_c6c6fb3da024, 0x8cce0d25_c0d0_4a44_bd87_46331bf1df67, 0x5c6e1c76_076a_457a_a0fe_f3b4cd21ce6e]),
    ("usr-arc", [0x7978a683_6316_4922_bbee_38bff5a2fecc, 0xfca0598c_d880_4591_8c16_4eda05c7347c, 0x94f9a9a1_9971_427a_a400_50cb297f0f35]),
    ("usr-arm", [0x7d0359a3_02b3_4f0a_865c_654403e70625, 0xc215d751_7bcd_4649_be90_6627490a4c05, 0xd7ff812f_37d1_4902_a810_d76ba57b975a]),
    ("usr-arm64", [0xb0e01050_ee5f_4390_949a_9101b17104e9, 0x6e11a4e7_fbca_4ded_b9e9_e1a512bb664e, 0xc23ce4ff_44bd_4b00_b2d4_b41b3419e02a]),
    ("usr-ia64", [0x4301d2a6_4e3b_4b2a_bb94_9e0b2c4225ea, 0x6a491e03_3be7_4545_8e38_83320e0ea880, 0x8de58bc2_2a43_460d_b14e_a76e4a17b47f]),
    ("usr-loongarch64", [0xe611c702_575c_4cbe_9a46_434fa0bf7e3f, 0xf46b2c26_59ae_48f0_9106_c50ed47f673d, 0xb024f315_d330_444c_8461_44bbde524e99]),
    ("usr-mips", [0x773b2abc_2a99_4398_8bf5_03baac40d02b, 0x6e5a1bc8_d223_49b7_bca8_37a5fcceb996, 0x97ae158d_f216_497b_8057_f7f905770f54]),
    ("usr-mips-le", [0x0f4868e9_9952_4706_979f_3ed3a473e947, 0x46b98d8d_b55c_4e8f_aab3_37fca7f80752, 0x3e23ca0b_a4bc_4b4e_8087_5ab6a26aa8a9]),
    ("usr-mips64", [0x57e13958_7331_4365_8e6e_35eeee17c61b, 0x81cf9d90_7458_4df4_8dcf_c8a3a404f09b, 0x05816ce2_dd40_4ac6_a61d_37d32dc1ba7d]),
    ("usr-mips64-le", [0xc97c1f32_ba06_40b4_9f22_236061b08aa8, 0x3c3d61fe_b5f3_414d_bb71_8739a694a4ef, 0xf2c2c7ee_adcc_4351_b5c6_ee9816b66e16]),
    ("usr-parisc", [0xdc4a4480_6917_4262_a4ec_db9384949f25, 0x5843d618_ec37_48d7_9f12_cea8e08768b2, 0x450dd7d1_3224_45ec_9cf2_a43a346d71ee]),
    ("usr-ppc", [0x7d14fec5_cc71_415d_9d6c_06bf0b3c3eaf, 0xdf765d00_270e_49e5_bc75_f47bb2118b09, 0x7007891d_d371_4a80_86a4_5cb875b9302e]),
    ("usr-ppc64", [0x2c9739e2_f068_46b3_9fd0_01c5a9afbcca, 0xbdb528a5_a259_475f_a87d_da53fa736a07, 0x0b888863_d7f8_4d9e_9766_239fce4d58af]),
    ("usr-ppc64-le", [0x15bb03af_77e7_4d4a_b12b_c0d084f7491c, 0xee2b9983_21e8_4153_86d9_b6901a54d1ce, 0xc8bfbd1e_268e_4521_8bba_bf314c399557]),
    ("usr-riscv32", [0xb933fb22_5c3f_4f91_af90_e2bb0fa50702, 0xcb1ee4e3_8cd0_4136_a0a4_aa61a32e8730, 0xc3836a13_3137_45ba_b583_b16c50fe5eb4]),
    ("usr-riscv64", [0xbeaec34b_8442_439b_a40b_984381ed097d, 0x8f1056be_9b05_47c4_81d6_be53128e5b54, 0xd2f9000a_7a18_453f_b5cd_4d32f77a7b32]),
    ("usr-s390", [0xcd0f869b_d0fb_4ca0_b141_9ea87cc78d66, 0xb663c618_e7bc_4d6d_90aa_11b756bb1797, 0x17440e4f_a8d0_467f_a46e_3912ae6ef2c5]),
    ("usr-s390x", [0x8a4f5770_50aa_4ed3_874a_99b710db6fea, 0x31741cc4_1a2a_4111_a581_e00b447d2d06, 0x3f324816_667b_46ae_86ee_9b0c0c6c11b4]),
    ("usr-tilegx", [0x55497029_c7c1_44cc_aa39_815ed1558630, 0x2fb4bf56_07fa_42da_8132_6b139f2026ae, 0x4ede75e2_6ccc_4cc8_b9c7_70334b087510]),
    ("usr-x86", [0x75250d76_8cc6_458e_bd66_bd47cc81a812, 0x8f461b0d_14ee_4e81_9aa9_049b6fb97abd, 0x974a71c0_de41_43c3_be5d_5c5ccd1ad2c0]),
    ("usr-x86-64", [0x8484680c_9521_48c6_9c11_b0720656f69e, 0x77ff5f63_e7b6_4633_acf4_1565b864c0e6, 0xe7bb33fb_06cf_4e81_8273_e543b413e2e2]),
];
