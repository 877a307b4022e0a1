<?xml version="1.0" encoding="UTF-8"?>
<!-- Fast DDS with room for large images. Its default shared memory of 512 KiB holds a quarter of
     one grey 1080p frame. The launch files give this profile to the marker node. Give it to the
     camera driver too (from Kilted on, as FASTDDS_DEFAULT_PROFILES_FILE):
     export FASTRTPS_DEFAULT_PROFILES_FILE=$(ros2 pkg prefix so3_observer)/share/so3_observer/config/fastdds.xml -->
<profiles xmlns="http://www.eprosima.com/XMLSchemas/fastRTPS_Profiles">
  <transport_descriptors>
    <transport_descriptor>
      <transport_id>large_shm</transport_id>
      <type>SHM</type>
      <segment_size>16777216</segment_size>
      <port_queue_capacity>4096</port_queue_capacity>
    </transport_descriptor>
    <transport_descriptor>
      <transport_id>udp</transport_id>
      <type>UDPv4</type>
    </transport_descriptor>
  </transport_descriptors>
  <participant profile_name="large_images" is_default_profile="true">
    <rtps>
      <userTransports>
        <transport_id>large_shm</transport_id>
        <transport_id>udp</transport_id>
      </userTransports>
      <useBuiltinTransports>false</useBuiltinTransports>
    </rtps>
  </participant>
</profiles>
