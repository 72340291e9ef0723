//! The manifests in `templates/disks` build disks that other tools accept. `cargo xtask boot-disk`
//! boots one of them.

use crate::support::*;

/// `part N` cuts a partition out into the file `N`, and `uuid N` prints its PARTUUID as blkid does.
const HELPERS: &str = r#"
part() { set -- $1 $(partx -go START,SECTORS -n $1 disk); dd if=disk of=$1 bs=1M conv=sparse iflag=skip_bytes,count_bytes skip=$(($2*512)) count=$(($3*512)) status=none; }
uuid() { partx -go UUID -n $1 disk; }
fstab() { debugfs -R 'cat /etc/fstab' 2; }
"#;

#[test]
fn each_builds_a_disk_whose_files_name_its_partitions() {
    let cases = [
        (
            "ab-verity",
            &["label: gpt", "name=\"_empty\"", "type=2C7357ED-EBD2-46D9-AEC1-23D437EC2BF5"][..],
            r#"hash=$(mtype -i 1 ::loader/entries/a.conf | grep -oP 'roothash=\K\w+')
            test $hash = $(echo $(uuid 2)$(uuid 3) | tr -d -); part 3; veritysetup verify 2 3 $hash
            part 6; e2fsck -fn 6; test $(debugfs -R 'cat /state' 6) = new
            fstab | grep 'PARTLABEL=data /data'; partx -go NAME -n 6 disk | grep -x data"#,
        ),
        (
            "raspberry-pi",
            &["label: dos", "8192, size=     1048576, type=c", "type=83"],
            r#"mtype -i 1 ::cmdline.txt | grep "root=PARTUUID=$(uuid 2) "; mdir -i 1 ::config.txt
            fstab | grep "PARTUUID=$(uuid 1) /boot/firmware""#,
        ),
        (
            "uefi",
            &["label: gpt", "type=C12A7328-F81F-11D2-BA4B-00A0C93EC93B"],
            r#"mtype -i 1 ::loader/entries/linux.conf | grep "root=PARTUUID=$(uuid 2) "
            mdir -i 1 ::EFI/BOOT/BOOTX64.EFI; fstab | grep "PARTUUID=$(uuid 1) /efi""#,
        ),
    ];
    let directory = concat!(env!("CARGO_MANIFEST_DIR"), "/templates/disks");
    assert_eq!(std::fs::read_dir(directory).unwrap().count(), cases.len());
    let lab = Lab::new();
    lab.sh("mkdir -p src/{efi/EFI/BOOT,boot/firmware,data,etc}; cd src; echo new > data/state
        echo loader > efi/EFI/BOOT/BOOTX64.EFI; echo arm_64bit=1 > boot/firmware/config.txt")
        .ok();
    for (name, in_table, script) in cases {
        lab.ext4img(&format!(
            "build src --strict --no-sync --manifest {directory}/{name}.toml -o disk"
        ))
        .ok();
        let table = lab.sh("sfdisk --verify disk; sfdisk --dump disk").ok();
        assert_mentions(&table.stdout, &[&["No errors detected"], in_table].concat());
        assert_eq!(table.stderr, "");
        if in_table[0] == "label: gpt" {
            assert_mentions(lab.sh("sgdisk -v disk").ok().stdout, &["No problems found"]);
        }
        let filesystems = "part 1; fsck.fat -n 1; blkid -p 1 | grep FAT32; part 2; e2fsck -fn 2";
        lab.sh(&format!("{HELPERS}{filesystems}\n{script}\nrm disk")).ok();
    }
}
